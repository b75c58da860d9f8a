"""What a fit does differently for a large model, shown on small ones with the limits lowered."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.embedding.surrogate.maxout import Maxout
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.fitting.job import Sweep, open_job
from neur2sp_jax.fitting.labels.duals import Lagrangian, solve_duals
from neur2sp_jax.fitting.labels.maxout_units import MOST_CUTS, maxout_units
from neur2sp_jax.fitting.rounds import first_labels, generate
from neur2sp_jax.fitting.strategies import maxout
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model.packing import fit_scaling, pack
from neur2sp_jax.solvers import SolverOptions

RECIPE = replace(n2.RECIPES["fast"], samples=300, rounds=0, searches=4)


def products(size, limit=None):
    """Order at 2 and rush at 7. One demand holds for all, and `limit` caps the orders' sum."""
    rows = {} if limit is None else {"matrix": np.ones((1, size)), "row_upper": limit}
    first = n2.Stage([2.0] * size, upper=20, integer=True, **rows)
    second = n2.Stage([7.0] * size, sp.eye_array(size), row_lower=0)
    random = [n2.RandomEntry("demand", "rhs", row=row) for row in range(size)]
    return n2.TwoStageProblem(first, second, sp.eye_array(size), random, [[4.0], [7.0], [12.0]])


def duals_of(lagrangian, decisions, scenarios):
    return solve_duals(lagrangian, SolverOptions(), NEVER, (decisions, scenarios))


def test_more_parts_than_cuts_still_give_units_that_bound_the_cost_and_touch_it():
    size, rng = MOST_CUTS // 2 + 100, np.random.default_rng(0)
    full = Lagrangian.full(products(size).recourse, np.array([7.0]))
    x, demands = rng.uniform(0, 15, (12, size)), rng.uniform(4, 12, (12, 1))
    x[:, ::2] = 1  # These products are always short, so their cost is linear.
    layer = maxout_units(full, duals_of(full, x[:6], demands[:6]), rng)
    true = 7 * np.maximum(demands - x, 0).sum(axis=1)
    assert layer(x[:6], demands[:6]) == pytest.approx(true[:6])
    assert (layer(x[6:], demands[6:]) <= true[6:] + 1e-6).all()
    assert 1 < len(layer.starts) < 100


def test_a_shared_row_that_seldom_binds_is_not_charged_for():
    """Each product is rushed at 1 within a shared capacity of 20, or else lost at 9."""
    size = 8
    matrix = np.block([[np.eye(size), np.eye(size)], [np.ones((1, size)), np.zeros((1, size))]])
    limits = {"row_lower": [0] * size + [-np.inf], "row_upper": [np.inf] * size + [20]}
    second = n2.Stage([1.0] * size + [9.0] * size, matrix, **limits)
    random = [n2.RandomEntry("demand", "rhs", row=row) for row in range(size)]
    problem = n2.TwoStageProblem(
        n2.Stage([1] * size), second, np.eye(size + 1, size), random, [[2]]
    )
    full, x = Lagrangian.full(problem.recourse, np.array([2.0])), np.zeros((10, size))
    for tight, price in ((2, 0), (8, -8)):
        demands = np.where(np.arange(10) < tight, 5.0, 1.0)[:, None]
        split = full.split(duals_of(full, x, demands), 0.2, short_first=True)
        assert split.dualised.tolist() == [size] and split.prices == pytest.approx([price])


def test_the_default_number_of_labels_keeps_within_the_memory():
    def labels(size, memory_gb, recipe=n2.RECIPES["fast"]):
        schedule = recipe.schedule(products(size), memory_gb)
        return recipe.samples * (schedule.first + schedule.rounds * schedule.later)

    assert labels(10, 0.01) == labels(10, None) == pytest.approx(16_000)
    assert labels(20_000, 0.6) < labels(20_000, None) < 500
    assert labels(20_000, 0.6, replace(n2.RECIPES["fast"], samples=5000)) == pytest.approx(5000)


def test_wide_samples_are_not_padded_to_a_huge_array():
    x = np.random.default_rng(0).random((20, 20_000))
    examples = Examples(x, x[:, :1], np.arange(21), x[:, 0], x[:, 0] < 0, np.arange(20) < 4)
    assert pack(examples, fit_scaling(examples)).decisions.nbytes < 50e6


def test_a_large_model_labels_only_decisions_that_its_first_stage_allows(monkeypatch):
    problem = products(12, limit=60)

    def allowed():
        with open_job(problem, RECIPE, None, workers=1) as job:
            return problem.first.feasible(generate(job).samples.decisions)

    assert not allowed().all()
    monkeypatch.setattr("neur2sp_jax.fitting.schedule._LARGE_MODEL", 20)
    assert allowed().all()


def test_a_large_model_is_fitted_and_decides_as_the_extensive_form_does(monkeypatch):
    monkeypatch.setattr("neur2sp_jax.fitting.schedule._LARGE_MODEL", 20)
    problem = products(12, limit=100)
    surrogate = n2.fit(problem, samples=400, workers=1)
    cost = n2.evaluate(problem, n2.solve(problem, surrogate), fresh=0, workers=1).objective
    assert cost == pytest.approx(n2.extensive(problem).objective, rel=0.005)


@pytest.mark.parametrize("failure", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 GiB")])
def test_running_out_of_memory_names_a_remedy_and_keeps_the_labels(failure, tmp_path, monkeypatch):
    def fail(*_):
        raise failure

    with monkeypatch.context() as patch, pytest.raises(n2.TrainingError, match="lower `memory_gb`"):
        patch.setattr("neur2sp_jax.fitting.strategies.maxout.maxout_units", fail)
        n2.fit(products(3), tmp_path, recipe=RECIPE, workers=1)
    monkeypatch.delattr("neur2sp_jax.fitting.sampling.searches.ShortSearch.by_cuts")
    with open_job(products(3), RECIPE, tmp_path, workers=1) as job:
        assert len(generate(job).samples) > 200


def test_a_sweep_on_residuals_resumes_though_their_last_digits_differ(tmp_path, monkeypatch):
    """Another number of threads sums the cuts in another order."""
    second = n2.Stage([7.0], [[3.0]], row_lower=0, integer=True)
    demand = [n2.RandomEntry("demand", "rhs", row=0)]
    problem = n2.TwoStageProblem(n2.Stage([2.0], upper=20), second, [[1]], demand, [[4], [8], [12]])
    recipe, missed = replace(RECIPE, configs=1, epochs=10), Maxout.__call__

    def weights():
        with open_job(problem, recipe, tmp_path, workers=1) as job:
            sweep = Sweep(recipe.draw(problem), job.head / "sweep", NEVER)
            return maxout.trained(job, first_labels(job), sweep)[0].network.layers[-1].hidden

    before = weights()
    monkeypatch.setattr(Maxout, "__call__", lambda *given: missed(*given) * (1 + 1e-15))
    assert before.any() and weights() == pytest.approx(before, rel=1e-9)


def test_the_worst_excess_allows_for_what_a_short_search_left_unproved():
    excesses = np.array([[0.002, 0.5], [0.004, 0.5], [np.inf, 0.5]])
    stated = Quality.of(excesses, False, np.array([0.01, 0.0, 0.01])).expected_excess
    assert stated == pytest.approx({"mean": 0.003, "worst": 0.012, "sets": 2})
