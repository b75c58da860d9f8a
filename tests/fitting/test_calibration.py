"""What a fit measures of its instant decisions, and what it and `solve` then say."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.deciding.results.display import describe
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.fitting.calibration import _Excesses, _shares, best_by_true_cost, measure
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.sampling.descent import descend
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.report.training import fit_facts
from tests.embedding.shops import choose, shops
from tests.fitting.shops import QUICK, fit, shop

HISTORY = np.random.default_rng(0).uniform(50, 150, (300, 1))


def rooms():
    """Five jobs go to two rooms, and their random lengths decide the overtime."""
    rng = np.random.default_rng(0)
    once = np.hstack([np.eye(5), np.eye(5)])
    first = n2.Stage(rng.random(10), once, row_lower=1, row_upper=1, upper=1, integer=True)
    second = n2.Stage([8, 8], -np.eye(2), row_upper=5)
    random = [
        n2.RandomEntry(f"hours_{job}", "technology", room, 5 * room + job)
        for job in range(5)
        for room in range(2)
    ]
    return n2.TwoStageProblem(
        first, second, np.zeros((2, 10)), random, lambda r: r.uniform(0.5, 4, 5)
    )


def test_a_fit_learns_products_of_the_scenario_and_the_decision_and_says_how_well():
    problem = rooms()
    with warnings.catch_warnings():
        warnings.simplefilter("error", n2.FitWarning)
        surrogate = fit(problem, rounds=1, samples=400)
    excess = surrogate.info["expected_excess"]
    assert surrogate.info["maxout_units"] == 2 and 0 <= excess["mean"] <= excess["worst"] < 0.02
    assert (surrogate.network.layers[-1].hidden >= 0).all()
    for seed in range(3):
        rng = np.random.default_rng(seed)
        forecast = rng.uniform(1, 3.5, 5) + rng.uniform(-0.5, 0.5, (20, 5))
        solution = n2.solve(problem, surrogate, forecast)
        cost = n2.evaluate(problem, solution, forecast, fresh=0, workers=1).objective
        assert cost <= 1.02 * n2.extensive(problem, forecast, workers=1).objective
    assert solution.to_dict()["expected_excess"] == excess and solution.notes == ()
    assert "3 held-out scenario sets" in " ".join(describe(solution.to_dict())[0].text().split())
    assert "expected excess" in fit_facts(surrogate.info).text()
    assert n2.solve(problem, surrogate, forecast, verify=2, workers=1).expected_excess is None
    assert "CVaR" in n2.solve(problem, surrogate, forecast, risk=n2.CVaR(0.9)).notes[0]


def test_a_profit_near_zero_does_not_inflate_the_excess():
    def shares(problem):
        """Of ordering one unit too many, which costs 2, for each of three certain demands."""
        evaluate = Evaluator(problem).evaluate
        sets = [
            _Excesses.of(
                [evaluate(np.array([x]), n2.ScenarioSet([[demand]])) for x in (demand + 1, demand)]
            )
            for demand in (50.0, 100.0, 150.0)
        ]
        return [one[0] for one in _shares(sets)]

    costs = shop(HISTORY)
    assert shares(costs) == pytest.approx([2 / 100, 2 / 200, 2 / 300])
    assert shares(replace(costs, constant=-100.001)) == pytest.approx([0.02, 0.02, 0.01], rel=1e-3)


@pytest.mark.parametrize(
    ("objectives", "size", "losses", "expected"),
    [
        ([0, 0, 12], None, [1, 5], [1, 1, 1 / 12]),
        ([0, 0, 0], None, [1, 5], [0.2] * 3),
        ([0, 0, 0], None, [0, 0], [0] * 3),
        ([0, 0, 1e-4], None, [1, 5], [10] * 3),
        ([0, 0, 0.06], None, [1, 5], [10] * 3),
        ([0, 0, 0], 1000, [1, 5], [0.1] * 3),
        ([10, 10, 10], None, [3, 1e9], [0.3] * 3),
    ],
)
def test_an_objective_of_nothing_gives_a_finite_share(objectives, size, losses, expected):
    """The instant and the mean-value decision have these `losses` in each set."""
    sets = [_Excesses(np.array(losses), max(cost, 1e-6), size or cost) for cost in objectives]
    assert [one[0] for one in _shares(sets)] == pytest.approx(expected, rel=1e-4)


def test_a_fit_whose_forecasts_can_cost_nothing_reports_a_modest_excess():
    """Free capacity of 100 in all is split between two links, whose demands sum to about that."""
    first = n2.Stage([0, 0], [[1, 1]], row_upper=100)
    random = [n2.RandomEntry(f"demand_{link}", "rhs", row=link) for link in range(2)]
    share = np.random.default_rng(0).uniform(5, 85, (400, 1))
    second = n2.Stage([1, 1], np.eye(2), row_lower=0)
    problem = n2.TwoStageProblem(first, second, np.eye(2), random, np.hstack([share, 90 - share]))
    with pytest.warns(n2.FitWarning, match="is poor"):
        excess = fit(problem, epochs=1).info["expected_excess"]
    assert 0.02 < excess["mean"] <= excess["worst"] < 30


def test_calibration_picks_by_true_cost_and_measures_the_true_excess():
    problem, exact = shops(n2.Stage([2.0], upper=200), [[1]])
    problem = replace(problem, distribution=[[100]])
    held = [replace(exact, domain=Domain.box(np.array([[x]]), np.arange(1))) for x in (130.0, 90.0)]
    with open_job(problem, QUICK, None, workers=1) as job:
        assert best_by_true_cost(job, [*held, exact]) == 2 and not measure(job, exact).warning
        best, quality = best_by_true_cost(job, held), measure(job, held[0])
    assert best == 0 and quality.expected_excess["worst"] == pytest.approx(0.3)
    assert quality.mean_value_excess == pytest.approx(0) and "mean-value" in quality.warning


@pytest.mark.parametrize(
    ("changes", "reason"), [({"time_limit": 0}, "time limit left"), ({"epochs": 1}, "is poor")]
)
def test_a_poor_or_unchecked_fit_warns_in_fit_and_in_solve(changes, reason):
    with pytest.warns(n2.FitWarning, match=f"{reason}.*verify=8"):
        surrogate = fit(shop(HISTORY), **changes)
    with pytest.warns(n2.FitWarning, match=reason):
        assert reason in n2.solve(shop(HISTORY), surrogate).notes[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("error", n2.FitWarning)
        assert n2.solve(shop(HISTORY), surrogate, verify=1, workers=1).objective is not None


@pytest.mark.parametrize(
    ("excesses", "hurried", "reason"),
    [
        ([[0.001, 0.05]] * 3, False, None),
        ([[0.0, 0.0]] * 3, False, None),
        ([[0.01, np.inf]] * 3, False, None),
        ([[0.01, 0.01]] * 3, False, "mean-value"),
        ([[0.03, 0.5]] * 3, False, "3.0% from"),
        ([[0.0, 0.5], [0.0, 0.5], [0.03, 0.5]], False, None),
        ([[0.0, 0.5], [0.0, 0.5], [0.03, 0.5]], True, "longer `time_limit`"),
        ([[0.0, 0.5]], True, "unchecked"),
        ([[0.0, 0.5], [np.inf, 0.0]], False, "no recourse in 1 of 2"),
    ],
)
def test_when_a_warning_is_due(excesses, hurried, reason):
    warning = Quality.of(np.array(excesses), hurried).warning
    assert warning is None if reason is None else reason in warning


@pytest.mark.parametrize("seed", range(3))
def test_a_descent_on_the_truth_corrects_a_misleading_network(seed):
    first = n2.Stage([3.0] * 4, upper=12, integer=True)
    problem = shops(first, np.eye(4))[0]
    misled = shops(first, 1.6 * np.eye(4), pool=np.full((1, 4), 3.0))[1]
    values = np.random.default_rng(seed).integers(5, 8, (1, 4)).repeat(4, axis=0).astype(float)
    choice, evaluator = choose(problem, misled, n2.ScenarioSet(values)), Evaluator(problem)
    start = evaluator.evaluate(choice.x, n2.ScenarioSet(values))
    path = descend(evaluator, choice.search.problem, start, 1e5).path
    assert len(path) > 1 and path[-1].cost == pytest.approx(3 * values[0].sum())
