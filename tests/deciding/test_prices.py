"""Prices, against finite differences of the true cost."""

import csv

import numpy as np
import pytest

import neur2sp_jax as n2
from tests.builders import ROOT

ROWS = ("need", "room", "blend")


def market(seed, maximize=False, unit=1.0, integer=False):
    """A row of each sense, each with a random side. The last two variables make it feasible."""
    rng, sign = np.random.default_rng(seed), -1 if maximize else 1
    matrix = np.hstack([rng.uniform(0.5, 2, (3, 4)), [[1, 0], [0, 0], [1, -1]]])
    second = n2.Stage(
        sign * unit * np.append(rng.uniform(1, 5, 4), [40, 30]),
        matrix,
        row_lower=[0, -np.inf, 0],
        row_upper=[np.inf, 0, 0],
        integer=[integer, *[False] * 5],
        row_names=ROWS,
    )
    return n2.TwoStageProblem(
        n2.Stage([sign * unit], upper=10),
        second,
        [[1], [-1], [0]],
        [n2.RandomEntry(row, "rhs", row) for row in ROWS],
        n2.ScenarioSet(rng.uniform(5, 20, (5, 3)), rng.dirichlet(np.ones(5))),
        maximize=maximize,
    )


@pytest.mark.parametrize("seed", range(6))
def test_prices_are_the_slopes_of_each_scenarios_objective(seed, solver):
    unit, step = (1.0, 1e-5, 1e6)[seed % 3], 1e-4
    problem = market(seed, seed % 2, unit, integer=seed > 3)
    values = problem.own_scenarios().values

    def at(scenarios):
        return n2.evaluate(problem, [2.0], scenarios, fresh=0, solver=solver, workers=1)

    solution = at(None)
    prices = solution.prices()
    assert prices.columns == ("scenario", "probability", *ROWS)
    assert (prices.note is not None) == ("integers fixed" in repr(prices)) == (seed > 3)
    for row, move in zip(ROWS, step * np.eye(3), strict=True):
        slopes = (at(values + move).scenario_objectives - solution.scenario_objectives) / step
        assert prices[row] == pytest.approx(slopes, abs=1e-4 * unit)
    assert any(prices[row].any() for row in ROWS)


def test_the_flag_writes_a_table(cli, tmp_path):
    core = ROOT / "examples" / "data" / "bakery.cor"
    arguments = ("extensive", f"--problem={core}", "--scenarios=5", "--workers=1", "--prices=p.csv")
    assert cli(*arguments)[0] == 0
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    expected = n2.extensive(n2.load_problem(core), 5, workers=1).prices()
    assert [{k: float(v) for k, v in row.items()} for row in rows] == list(expected)
    status, _, error = cli(*arguments, "--plans=p.csv")
    assert status == 2 and "--plans and --prices both name" in error
