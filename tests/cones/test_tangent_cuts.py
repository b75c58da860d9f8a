"""Models with cones in a `Session`, against closed forms and against Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from neur2sp_jax.readers.libraries.reading import read_model
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions, Status, solve_model

GAINS = np.array([0.3, 0.1, 0.7, 0.2, 0.5])


def loaded(objective, rows=()):
    stage = read_model(cp.Problem(cp.Minimize(objective), list(rows))).full
    return stage, LinearModel.of_stage(stage, stage.cost, stage.hessian)


@pytest.mark.parametrize("radius", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("term", [cp.norm2, cp.sum_squares])
def test_a_ball_of_any_size(term, radius, solver):
    x = cp.Variable(5)
    limit = radius if term is cp.norm2 else radius**2
    stage, model = loaded(-GAINS @ x, [term(x - 3 * radius) <= limit])
    found = solve_model(model, SolverOptions(solver))
    best = -radius * (3 * GAINS.sum() + np.linalg.norm(GAINS))
    assert (found.objective, found.bound) == pytest.approx((best, best), rel=2e-7)
    outside = 3 * radius + (found.x - 3 * radius) * 1.0001
    assert stage.feasible(np.array([found.x, outside])).tolist() == [True, False]


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= 1.3],
        lambda x: [cp.log_sum_exp(x) <= 5],
        lambda x: [cp.sum(cp.kl_div(x, 2)) <= 3, x <= 4],
        lambda x: [cp.pnorm(x, 3, approx=False) <= 2],
        lambda x: [cp.pnorm(x, 1.5) + cp.norm2(x - 1) <= 6],
        lambda x: [cp.geo_mean(4 - x, approx=False) >= 1, cp.sum(cp.inv_pos(x)) <= 9],
        lambda x: [cp.quad_over_lin(x[1:], 3 - x[0]) <= x[0]],
    ],
)
def test_every_kind_of_cone(rows, solver):
    x = cp.Variable(5)
    best = cp.Problem(cp.Minimize(-GAINS @ x), rows(x)).solve(solver=cp.CLARABEL)
    stage, model = loaded(-GAINS @ x, rows(x))
    found = solve_model(model, SolverOptions(solver))
    assert found.objective == pytest.approx(best, rel=1e-6) and stage.feasible(found.x[None])[0]


def test_more_terms_than_there_are_rounds():
    gains, x = np.linspace(1, 2, 250), cp.Variable(250)
    found = solve_model(loaded(gains @ x, [cp.sum(cp.log(x)) >= 750])[1], SolverOptions())
    assert found.objective == pytest.approx(250 * np.exp(3 + np.log(gains).mean()), rel=1e-6)
    found = solve_model(loaded(-gains @ x, [cp.norm2(x) <= 1])[1], SolverOptions())
    assert found.objective == pytest.approx(-np.linalg.norm(gains), rel=1e-6)


def test_verdicts_are_those_of_the_cones_and_not_of_their_first_cuts():
    x, options, length = cp.Variable(5), SolverOptions(), np.linalg.norm(GAINS)
    models = [
        loaded(GAINS @ x + 0.99 * length * cp.norm2(x)),
        loaded(GAINS @ x + 1.01 * length * cp.norm2(x)),
        loaded(x[0], [cp.norm2(x) <= 1, GAINS @ x >= 1.001 * length]),
    ]
    verdicts = [solve_model(model, options).status for _, model in models]
    assert verdicts == [Status.UNBOUNDED, Status.OPTIMAL, Status.INFEASIBLE]


def test_integers_in_a_ball_are_the_best_of_all(solver):
    x, news = cp.Variable(5, integer=True), []
    points = np.stack(np.meshgrid(*[np.arange(5)] * 5), -1).reshape(-1, 5)
    best = (-points[(points**2).sum(axis=1) <= 4.3**2] @ GAINS).min()
    stage, model = loaded(-GAINS @ x, [cp.norm2(x) <= 4.3])
    session = Session(SolverOptions(solver))
    found = session.solve(model, watch=news.append)
    assert found.status == Status.OPTIMAL and found.objective == pytest.approx(best)
    assert stage.feasible(np.array([one.x for one in news if one.x is not None])).all()
    assert max(one.bound for one in news) <= best + 1e-6
    assert session.solve(model, cutoff=best - 0.01).status == Status.CUTOFF


def test_kept_cuts_hold_for_other_numbers_and_duals_are_derivatives(solver):
    x, session = cp.Variable(5), Session(SolverOptions(solver))
    _, model = loaded(-GAINS @ x, [cp.norm2(x) <= 2, x[2] <= 1])
    _, wider = loaded(-GAINS @ x, [cp.norm2(x - 1e-3) <= 2.001, x[2] <= 1.002])
    found, moved = session.solve(model, duals=True), session.solve(wider)
    with np.errstate(invalid="ignore"):
        steps = [wider.row_lower - model.row_lower, wider.row_upper - model.row_upper]
    change = found.row_duals @ np.nansum(steps, axis=0)
    assert change == pytest.approx(moved.objective - found.objective, rel=2e-3)
    for cost in np.random.default_rng(0).normal(size=(12, 5)):  # Idle cuts are dropped meanwhile.
        cost[2] = abs(cost[2])
        found = session.solve(replace(model, cost=cost))
        assert found.objective == pytest.approx(-2 * np.linalg.norm(cost), rel=1e-6)
