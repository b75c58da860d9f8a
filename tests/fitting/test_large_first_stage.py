"""Forty products, each with its own demand, so that the best order is a quantile of each."""

from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.fitting.job import Sweep, open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels, generate

SIZE = 40
RECIPE = replace(n2.RECIPES["fast"], samples=600, searches=6, rounds=1, configs=1, epochs=300)


def demand(rng):
    return np.round(rng.uniform(4, 12) * rng.uniform(0.9, 1.1, SIZE))


def products(packs=False):
    """Order full units at 2, and rush the rest at 7. The last variable plays no part in that."""
    first = n2.Stage([2.0] * SIZE + [1.0], upper=20, integer=True)
    pack = 2 if packs else 1
    second = n2.Stage([7.0 * pack] * SIZE, pack * np.eye(SIZE), row_lower=0, integer=packs)
    random = [n2.RandomEntry(f"demand_{row}", "rhs", row=row) for row in range(SIZE)]
    return n2.TwoStageProblem(first, second, np.eye(SIZE, SIZE + 1), random, demand)


def cost(x, values):
    return 2 * x[:SIZE].sum() + x[SIZE] + 7 * np.maximum(values - x[:SIZE], 0).sum(axis=1).mean()


def first_round(folder, workers, searches=2, packs=False):
    recipe = replace(RECIPE, samples=60, searches=searches, rounds=0)
    with open_job(products(packs), recipe, folder, workers=workers) as job:
        return generate(job)


@pytest.fixture(scope="module")
def surrogate():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neur2sp_jax.fitting.sampling.searches._DESCENT_WORK", 1500)
        return n2.fit(products(), recipe=RECIPE, workers=1)


def test_only_a_large_first_stage_is_searched():
    fast, paper = make_recipe("fast"), make_recipe("paper")
    assert fast.searches_for(products()) > 0 == paper.searches_for(products())
    assert not any(fast.searches_for(n2.load_problem(n)) for n in ("cflp_50_50", "invp_i_h"))


def test_a_trained_head_is_sparse_and_reads_only_linking_variables():
    recipe = replace(RECIPE, samples=300, searches=2, rounds=0, epochs=100)
    with open_job(products(), recipe, None, workers=1) as job:
        (trained,) = job.train(first_labels(job), Sweep(recipe.draw(job.problem), job.head, NEVER))
    hidden, last = trained.network.layers
    assert not hidden.decision[SIZE].any() and not last.decision[SIZE].any()
    assert 0 < (hidden.decision != 0).sum(axis=0).mean() < 0.75 * SIZE


def test_searches_fill_the_pool_within_the_budget(surrogate):
    assert not surrogate.network.reads[SIZE]
    assert products().first.feasible(surrogate.pool).all()
    assert surrogate.info["recourse_solves"] <= RECIPE.samples
    assert surrogate.info["search_solves"] > 0


@pytest.mark.parametrize("level", [7, 10])
def test_its_decision_follows_a_forecast(surrogate, level):
    values = np.round(level * np.random.default_rng(1).uniform(0.9, 1.1, (30, SIZE)))
    best = np.append(np.quantile(values, 5 / 7, axis=0, method="inverted_cdf"), 0)
    x = n2.solve(products(), surrogate, values, workers=1).x
    assert cost(x, values) <= 1.03 * cost(best, values)


def test_searches_are_stored_and_do_not_depend_on_the_workers(tmp_path, monkeypatch):
    alone, shared = first_round(tmp_path / "a", 1), first_round(tmp_path / "b", 2)
    for path in (tmp_path / "a/fast/data").glob("[sl]a*.npz"):
        path.unlink()
    monkeypatch.delattr("neur2sp_jax.fitting.sampling.searches.quick_search")
    for other in (shared, first_round(tmp_path / "a", 1)):
        assert np.array_equal(other.samples.decisions, alone.samples.decisions)
        assert np.array_equal(other.labels, alone.labels)


def test_integer_recourse_has_true_labels_and_relaxed_slopes(tmp_path):
    dataset = first_round(tmp_path, 1, searches=1, packs=True)
    short = dataset.samples.scenarios - dataset.samples.decisions[:, :SIZE]
    assert dataset.labels == pytest.approx(14 * np.ceil(short / 2).clip(0).sum(axis=1), rel=0.011)
    slopes = dataset.outcomes.decision_slopes[:, :SIZE]
    assert slopes[short != 0] == pytest.approx(-7.0 * (short[short != 0] > 0))
