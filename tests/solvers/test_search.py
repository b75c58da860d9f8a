"""What a search needs of a session: starts, cutoffs, lazy rows, dropped rows, threads, a child."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.solvers import Background, Rows, Session, SolverOptions, Status
from tests.solvers.models import knapsack, market_split, reference

both = pytest.mark.parametrize("solver", ["gurobi", "highs"])


@both
def test_a_cutoff_hides_worse_solutions_for_one_solve(solver):
    model, session = knapsack(0), Session(SolverOptions(solver, seed=3))
    best = reference(model)
    for cutoff in (best - 0.5, best - 500):
        result = session.solve(model, cutoff=cutoff)
        assert (result.status, result.bound, result.x) == (Status.CUTOFF, cutoff, None)
    assert session.solve(model, cutoff=best + 0.5).objective == pytest.approx(best)
    assert session.solve(model).objective == pytest.approx(best)


@both
def test_a_partial_start_is_completed(solver):
    model, planted = market_split(1)
    start = np.append(planted, np.full(len(model.cost) - len(planted), np.nan))
    result = Session(SolverOptions(solver, work_limit=0.05)).solve(model, start=start)
    assert result.objective == pytest.approx(0, abs=1e-6)


def test_lazy_rows_give_the_whole_models_optimum():
    model, seen = knapsack(2), []

    def lazy(visit):
        seen.append(visit)
        broken = model.matrix @ visit.x > model.row_upper + 1e-6
        return Rows(-model.matrix[broken], -model.row_upper[broken]) if broken.any() else None

    session, news = Session(SolverOptions("gurobi")), []
    result = session.solve(model.keeping_rows(np.array([0])), lazy=lazy, watch=news.append)
    assert result.objective == pytest.approx(reference(model))
    assert np.nanmin([each.objective for each in news]) == pytest.approx(result.objective)
    assert {visit.integer for visit in seen} == {True, False}

    def late(visit):
        raise OutOfTime

    with pytest.raises(OutOfTime):
        session.solve(model, lazy=late)
    assert session.solve(model).objective == pytest.approx(result.objective)


@both
def test_rows_are_dropped_added_and_turned_in_place(solver):
    model = knapsack(3, rows=12).relaxed()
    model = replace(model, row_lower=np.where(np.arange(12) % 3, -np.inf, 1.0))
    session = Session(SolverOptions(solver))
    session.solve(model)
    kept = np.arange(12) % 2 == 0
    session.drop_rows(kept)
    model = model.keeping_rows(kept).with_rows(sp.csr_array(np.ones((1, 30))), upper=9.5)
    turned = replace(
        model,
        row_lower=np.append(model.row_lower[:-1], 10.5),
        row_upper=np.append(model.row_upper[:-1], np.inf),
    )
    for each in (model, turned):
        result = session.solve(each, duals=True)
        assert result.objective == pytest.approx(reference(each))
        assert each.matrix.T @ result.row_duals + result.column_duals == pytest.approx(each.cost)
    assert session.builds == 1


@both
def test_sessions_run_side_by_side(solver):
    models = [knapsack(seed, columns=12).relaxed() for seed in range(12)]
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda m: Session(SolverOptions(solver)).solve(m).objective, models)
    assert list(found) == pytest.approx([reference(model) for model in models])


@both
def test_a_background_solve_finishes_or_keeps_its_incumbent(solver, capfd):
    model = knapsack(4)
    with Background(model, SolverOptions(solver), Deadline.after(60)) as solve:
        assert solve.wait(60)
    assert solve.poll().status == Status.OPTIMAL
    assert solve.poll().objective == pytest.approx(reference(model))

    hard, _ = market_split(5)
    with Background(hard, SolverOptions(solver), Deadline.after(60)) as solve:
        while (solve.poll().x is None or solve.poll().bound == -np.inf) and not solve.wait(0.02):
            pass
    result = solve.poll()
    assert solve.finished and result.status == Status.LIMIT
    assert result.bound <= result.objective == pytest.approx(hard.cost @ result.x)
    assert result.incumbents[-1][1] == result.objective
    assert capfd.readouterr() == ("", "")


def test_a_background_solve_that_raised_can_still_be_stopped():
    solve = Background(knapsack(4), SolverOptions("highs", threads=-1))
    assert solve.wait(60)
    solve.stop()
    with pytest.raises(SolverError, match="threads=-1"):
        solve.poll()
