"""Each reduction alone, and the chains of them, against scipy's answer to the unreduced model."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from neur2sp_jax.solvers import LinearModel, Session, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.numerics.big_m import BigM
from neur2sp_jax.solvers.numerics.presolve import (
    RESTRICTION,
    Chain,
    DuplicateRows,
    FixedColumns,
    ForcingRows,
    RedundantRows,
    SingletonRows,
)
from tests.solvers.models import reference

HIGHS = SolverOptions("highs", gap=0)
REDUCTIONS = {
    "singleton rows": SingletonRows(),
    "forcing rows": ForcingRows(),
    "some forcing rows": ForcingRows(np.arange(9) % 2 == 0),
    "redundant rows": RedundantRows(),
    "fixed columns": FixedColumns(),
    "zero columns": FixedColumns(only_zeros=True),
    "duplicate rows": DuplicateRows(),
    "big-M": BigM(),
    "restriction": RESTRICTION,
    "nested chains": Chain(Chain(ForcingRows(), FixedColumns()), DuplicateRows()),
}


def sparse_model(seed):
    """Short rows, some twice, with stored zeros and fixed variables. A few have no solution."""
    rng = np.random.default_rng(seed)
    integer, fixed = rng.random(9) < 0.5, rng.random(9) < 0.3
    stored, point = rng.random((7, 9)) < 0.3, rng.integers(0, 3, 9) * 1.0
    values = rng.integers(-2, 4, (7, 9)) * np.where(integer & (rng.random(9) < 0.3), 50.0, 1.0)
    stored, values = (np.vstack([table, table[:2]]) for table in (stored, values))
    matrix = sp.csr_array((values[stored], stored.nonzero()), (9, 9))
    low = matrix @ point - rng.choice([0, 2, np.inf], 9)
    high = matrix @ point + rng.choice([0, 1.5, np.inf], 9)
    held = np.where(rng.random(9) < 0.8, point, 1)
    bounds = np.where(fixed, held, 0), np.where(fixed, held, 2)
    return LinearModel(rng.normal(size=9), matrix, low, high, *bounds, integer)


def numbers(model):
    parts = model.matrix.data, model.row_lower, model.row_upper, model.lower, model.upper
    return np.concatenate(parts)


@pytest.fixture(scope="module")
def solved_models():
    return [(model, reference(model)) for model in map(sparse_model, range(25))]


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_changes_models_but_not_their_optimum(name, solved_models):
    reduction, changed = REDUCTIONS[name], 0
    for model, best in solved_models:
        if not reduction.accepts(model):
            continue
        before, reduced = numbers(model), reduction.apply(model)
        assert np.array_equal(before, numbers(model))
        if reduced is None:
            assert best is None
            continue
        changed += not np.array_equal(before, numbers(reduced.model))
        found = solve_model(reduced.model, HIGHS)
        result = reduction.invert(reduced, found)
        if best is None:
            assert (result.status, result.x) == (Status.INFEASIBLE, None)
            continue
        claims = result.objective, result.bound, model.cost @ result.x
        assert [*claims, found.objective + reduced.offset] == pytest.approx([best] * 4, abs=1e-6)
        assert np.array_equal(result.x[reduced.columns], found.x)
        used = model.matrix @ result.x
        assert (np.maximum(model.row_lower - used, used - model.row_upper) < 1e-6).all()
        assert (np.maximum(model.lower - result.x, result.x - model.upper) < 1e-6).all()
    assert changed and any(best is None for _, best in solved_models)


def test_singleton_rows_get_their_duals_back():
    reduction, moved = SingletonRows(), 0
    for model in (sparse_model(seed).relaxed() for seed in range(25)):
        if (best := reference(model)) is None:
            continue
        reduced = reduction.apply(model)
        found = Session(HIGHS).solve(reduced.model, duals=True)
        result = reduction.invert(reduced, found)
        moved += not np.array_equal(found.row_duals, result.row_duals)
        assert model.matrix.T @ result.row_duals + result.column_duals == pytest.approx(model.cost)
        duals = np.append(result.row_duals, result.column_duals)
        lows, highs = (
            np.append(model.row_lower, model.lower),
            np.append(model.row_upper, model.upper),
        )
        assert duals[duals > 0] @ lows[duals > 0] + duals[duals < 0] @ highs[duals < 0] == (
            pytest.approx(best)
        )
    assert moved


def test_a_chain_passes_over_a_reduction_that_does_not_accept_the_model():
    model = replace(sparse_model(1).relaxed(), hessian=sp.eye_array(9, format="csr"))
    assert (model.lower == model.upper).any() and not FixedColumns().accepts(model)
    assert Chain(FixedColumns()).apply(model).model is model


@pytest.mark.parametrize("seed", range(20))
def test_big_ms_shrink_to_what_a_known_cost_allows(seed):
    rng, integer = np.random.default_rng(seed), np.arange(7) < 3
    matrix = rng.normal(size=(5, 7)) * np.where(integer, 200, 1) * (rng.random((5, 7)) < 0.5)
    middle, below = matrix @ rng.integers(-1, 2, 7), rng.random(5) < 0.5
    limits = np.where(below, middle - 1, -np.inf), np.where(below, np.inf, middle + 1)
    bounds = np.full(7, -1.0), np.where(integer, 1, np.inf)
    model = LinearModel(rng.uniform(0.5, 2, 7), sp.csr_array(matrix), *limits, *bounds, integer)
    best = reference(model)
    assert reference(BigM(best + 1e-6).apply(model).model) == pytest.approx(best, abs=1e-4)
