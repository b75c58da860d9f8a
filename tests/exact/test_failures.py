"""A failed solve costs only itself, and the oracle has the last word on a decision."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.exact.benders.incumbent import Incumbent
from neur2sp_jax.exact.benders.master import Master
from neur2sp_jax.exact.bounding.branch_and_cut import BranchAndCut
from neur2sp_jax.exact.extensive.vss_evpi import stochastic_values
from neur2sp_jax.exact.search import polish, polish_by_fixing, quick_search, repair
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.cuts.optimality_cuts import Block
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.race import race
from neur2sp_jax.solvers import Result, SolverOptions, Status, licence
from tests.builders import optimum, random_problem, true_objective
from tests.exact.problems import design


def failing_master(monkeypatch, after):
    calls, solve = itertools.count(), Master.solve

    def fail(*arguments):
        return solve(*arguments) if next(calls) < after else Result(Status.FAILED, "highs")

    monkeypatch.setattr(Master, "solve", fail)


def no_luck(*_, **__):
    raise SolverError("No luck.")


def small_licence(monkeypatch, size):
    monkeypatch.setattr(licence, "RESTRICTED_SIZE", size)
    monkeypatch.setattr(licence, "_verdicts", {True: licence._Verdict("its licence is small")})


def misreporting(monkeypatch, change):
    separation = Block.separate
    monkeypatch.setattr(
        Block, "separate", lambda self, x, *rest: change(x, separation(self, x, *rest))
    )


@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize("first", ["binary", "continuous"])
def test_a_failing_master_leaves_the_search_to_other_methods(monkeypatch, first, after):
    failing_master(monkeypatch, after)
    problem = random_problem(1, first)
    found = n2.solve(problem, None, certify=True, workers=1)
    assert found.objective == pytest.approx(optimum(problem, problem.own_scenarios()))
    assert any("failed and were skipped" in note for note in found.notes)


def test_a_failing_polish_keeps_its_start_and_is_counted(monkeypatch):
    failing_master(monkeypatch, 0)
    problem = design(0)
    evaluator, scenarios = Evaluator(problem), problem.own_scenarios()
    start = evaluator.evaluate(np.ones(5), scenarios)
    assert polish(evaluator, scenarios, start).cost == start.cost
    assert "polish (1)" in evaluator.failures.notes()[0]


def test_a_failing_true_cost_ends_only_a_polish_a_repair_or_the_vss(monkeypatch):
    problem = random_problem(1, "continuous", integer_recourse=True)
    evaluator, scenarios, notes = Evaluator(problem), problem.own_scenarios(), []
    start = evaluator.evaluate(np.ones(4), scenarios)
    monkeypatch.setattr(Evaluator, "evaluate", no_luck)
    monkeypatch.setattr(Incumbent, "confirm", no_luck)
    assert polish_by_fixing(evaluator, scenarios, start) is start
    assert repair(evaluator, scenarios, start.x) is None
    assert {"polish", "repair"} <= evaluator.failures.counts.keys()
    vss, evpi = stochastic_values(evaluator, scenarios, start, notes.append)
    assert vss is None and evpi > 0 and "No luck" in notes[0]


def test_a_race_keeps_its_finishers_if_a_stopped_solve_fails_with_more_work(monkeypatch):
    problem, attempt = design(0), Evaluator.attempt
    evaluator, scenarios, x = Evaluator(problem), problem.own_scenarios(), np.ones(5)

    def stopped(self, batch):
        return replace(attempt(self, batch), status=np.full(len(batch), Status.LIMIT))

    monkeypatch.setattr(Evaluator, "attempt", stopped)
    monkeypatch.setattr(Evaluator, "solve", no_luck)
    found = race(evaluator, x[None], scenarios, np.zeros(0, int), np.random.default_rng(0))
    objective = problem.objective(found.finishers[0].cost)
    assert objective == pytest.approx(true_objective(problem, x, scenarios))
    assert "retry of stopped solves (1)" in evaluator.failures.notes()[0]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_search_keeps_its_decision_if_a_model_is_beyond_the_licence(monkeypatch, workers):
    small_licence(monkeypatch, 60)
    monkeypatch.setattr("neur2sp_jax.recourse.block_diagonal.RESTRICTED_SIZE", 60)
    monkeypatch.setattr(BranchAndCut, "step", lambda self, _: setattr(self, "finished", True))
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive.SMALL_ENTRIES", 0)
    problem = random_problem(1, "continuous", scenarios=6)
    found = n2.solve(problem, None, certify=True, solver="gurobi", workers=workers)
    scenarios = problem.own_scenarios()
    assert found.objective == pytest.approx(true_objective(problem, found.x, scenarios))
    assert "its licence is small" in " ".join(found.notes)


def test_a_recourse_beyond_the_licence_is_still_an_error(monkeypatch):
    small_licence(monkeypatch, 5)
    problem = random_problem(1, "continuous")
    with pytest.raises(n2.InputError, match="its licence is small"):
        n2.solve(problem, None, certify=True, solver="gurobi", workers=1)
    with pytest.raises(n2.InputError, match="its licence is small"):
        quick_search(problem, problem.own_scenarios(), SolverOptions("gurobi"), seed=0)


def test_a_cost_that_the_subproblems_understate_is_not_returned(monkeypatch):
    def understated(x, found):
        values = found.outcomes.values - 500 * x[4]
        cuts = Cuts(found.cuts.levels, found.cuts.gradients - 500 * np.eye(5)[4])
        return replace(
            found, cuts=cuts, outcomes=replace(found.outcomes, values=values, bounds=values)
        )

    misreporting(monkeypatch, understated)
    problem = design(0)
    found, scenarios = n2.solve(problem, None, certify=True, workers=1), problem.own_scenarios()
    assert found.objective == pytest.approx(true_objective(problem, found.x, scenarios))
    assert found.objective == pytest.approx(optimum(problem, scenarios))


def test_a_decision_is_infeasible_only_if_the_oracle_agrees(monkeypatch):
    problem = design(0)
    best = n2.extensive(problem, workers=1)

    def refused(x, found):
        if not np.array_equal(x, best.x):
            return found
        status, values = (
            found.outcomes.status * 0 + Status.INFEASIBLE,
            found.outcomes.values * np.nan,
        )
        outcomes = replace(found.outcomes, status=status, values=values)
        return replace(
            found,
            feasibility_cuts=Cuts(np.array([1 - x.sum()]), 2 * x[None] - 1),
            outcomes=outcomes,
        )

    misreporting(monkeypatch, refused)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
    monkeypatch.setattr("neur2sp_jax.exact.benders.engine._NUDGE", 0)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.root.Root.step", lambda _: False)
    found = n2.solve(problem, None, certify=True, workers=1)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best.objective))


def test_a_bound_that_a_decision_beats_is_withdrawn(monkeypatch):
    misreporting(
        monkeypatch,
        lambda x, found: replace(found, cuts=Cuts(found.cuts.levels + 1e4, found.cuts.gradients)),
    )
    problem = random_problem(0, "continuous")
    found = n2.solve(problem, None, certify=True, workers=1)
    assert (found.status, found.lower_bound) == ("feasible", None)
    assert found.objective == pytest.approx(
        true_objective(problem, found.x, problem.own_scenarios())
    )
    assert "no bound is given" in " ".join(found.notes)
