"""`extensive` under a time limit, with a solver that is stopped after a given incumbent."""

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.exact.extensive.solve import ExtensiveSolve
from neur2sp_jax.solvers import Result, Status

DEMANDS = np.array([10.0, 20.0, 90.0])


def depots():
    """Open a depot at 5, 3 or 1 and stock it at 1, 2 or 4 a unit. What is short costs 30."""
    first = n2.Stage(
        [5, 3, 1, 1, 2, 4],
        np.hstack([-100 * np.eye(3), np.eye(3)]),
        row_upper=0,
        upper=[1, 1, 1, 100, 100, 100],
        integer=np.arange(6) < 3,
    )
    short, random = n2.Stage([30], [[1]], row_lower=0), [n2.RandomEntry("need", "rhs", row=0)]
    return n2.TwoStageProblem(first, short, [[0, 0, 0, 1, 1, 1]], random, DEMANDS[:, None])


def stop_after(monkeypatch, *incumbents):
    """The solver finds each `(depot, stock)` in turn, and then reaches its limit."""

    def wait(solve, tell):
        for depot, stock in incumbents:
            opened = np.eye(3)[depot]
            x = np.concatenate([opened, stock * opened, np.maximum(DEMANDS - stock, 0)])
            solve._result = Result(Status.LIMIT, "highs", x, solve._model.value(x))
            tell(solve.poll())

    monkeypatch.setattr(ExtensiveSolve, "wait", wait)


@pytest.mark.parametrize("incumbents", [[], [(0, 40)], [(0, 40), (1, 90)]])
def test_the_start_is_the_mean_value_plan_with_its_amounts_fitted_to_all_scenarios(
    monkeypatch, incumbents
):
    stop_after(monkeypatch, *incumbents)
    found = n2.extensive(depots(), time_limit=1000, workers=1)
    assert (found.status, found.found_by) == ("time_limit", "mean_value")
    assert found.objective == pytest.approx(5 + 90)


def test_a_later_incumbent_whose_decision_is_worse_does_not_replace_an_earlier(monkeypatch):
    monkeypatch.setattr("neur2sp_jax.deciding.baseline.mean_value_decision", lambda *_: np.zeros(6))
    costs = []
    for count in range(4):
        stop_after(monkeypatch, *[(2, 20), (0, 30), (1, 90)][:count])
        costs.append(n2.extensive(depots(), time_limit=1000, workers=1).objective)
    assert costs == pytest.approx([30 * 40, 1 + 4 * 90, 5 + 90, 5 + 90])


def test_an_earlier_incumbent_that_cannot_be_evaluated_costs_only_a_note(monkeypatch):
    stop_after(monkeypatch, (2, 20), (0, 30))
    violation = n2.Stage.violation
    monkeypatch.setattr(
        n2.Stage, "violation", lambda stage, x: "a row" if x[2] else violation(stage, x)
    )
    found = n2.extensive(depots(), time_limit=1000, workers=1)
    assert found.objective == pytest.approx(5 + 90) and "earlier incumbent (1)" in found.notes[0]
