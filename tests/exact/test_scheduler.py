"""The heuristics' contract, and the scheduler under a counted budget."""

import contextlib
import threading
from collections import Counter

import numpy as np
import pytest

from neur2sp_jax._base.clock import NEVER, OutOfTime
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.exact import scheduler as module
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.branch_and_cut import BranchAndCut
from neur2sp_jax.exact.bounding.extensive import ExtensiveMethod
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics import HEURISTICS, Covering
from neur2sp_jax.exact.heuristics.lns import SubMIP
from neur2sp_jax.exact.method import Heuristic, SearchView
from neur2sp_jax.exact.options import SearchOptions
from neur2sp_jax.exact.scheduler import Goal, Scheduler
from neur2sp_jax.exact.timed_search import Start, search
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.workers import Workers
from tests.builders import optimum, true_objective
from tests.exact.problems import siting
from tests.exact.test_covering import supply
from tests.exact.test_engine import rooted


class OnlyTheView:
    """A search that has no member beyond those of a `SearchView`."""

    MEMBERS = frozenset(n for n in (*vars(SearchView), *SearchView.__annotations__) if n[0] != "_")

    def __init__(self, engine):
        self._engine = engine

    def __getattr__(self, name):
        assert name in self.MEMBERS
        return getattr(self._engine, name)


@pytest.mark.parametrize("kind", HEURISTICS)
def test_each_heuristic_alone_improves_a_poor_decision(kind):
    problem = supply(0, closing=False) if kind is Covering else siting(0)
    scenarios = problem.own_scenarios()
    with rooted(problem) as engine:
        if kind is Covering:
            engine.consider(np.ones(14))
        poor, heuristic = engine.cost, kind(OnlyTheView(engine), np.random.default_rng(0))
        for _ in range(6):
            heuristic.step(Budget(engine.meter).within(0.2))
    best = optimum(problem, scenarios)
    assert len(OnlyTheView.MEMBERS) <= 10
    assert kind.applies(problem) and engine.bound <= best + 1e-6
    assert engine.cost == pytest.approx(true_objective(problem, engine.best.x, scenarios))
    assert engine.cost - best < 0.02 * (poor - best)


def schedule(problem, work, workers=1):
    """Search from everything open, with so much counted work."""
    evaluator, start = Evaluator(problem, workers=Workers(workers)), np.ones(problem.first.size)
    with contextlib.closing(Engine(evaluator, problem.own_scenarios(), NEVER)) as engine:
        engine.consider(start)
        scheduler = Scheduler(engine, Root(engine, start), np.random.default_rng(0))
        with contextlib.closing(scheduler), contextlib.suppress(OutOfTime):
            scheduler.run(Goal(NEVER), Budget(engine.meter).within(work))
    return engine


@pytest.fixture
def no_proof(monkeypatch):
    monkeypatch.setattr(BranchAndCut, "step", lambda self, _: setattr(self, "finished", True))
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)


def test_a_counted_search_repeats_itself_and_keeps_to_its_budget():
    first, second = (schedule(supply(1, closing=False), 0.1) for _ in "ab")
    assert list(first.costs.items()) == list(second.costs.items()) and first.passes > 2
    assert first.meter.read() == second.meter.read() < 0.15 and not first.proved


def test_a_heuristic_that_pays_gets_most_turns_and_one_that_fails_is_dropped(monkeypatch, no_proof):
    turns = Counter()

    class Idling(Heuristic):
        name = "idling"

        def step(self, budget):
            turns[self.name] += 1
            budget.meter.charge(0.5)

    class Paying(Idling):
        name = "paying"

        def step(self, budget):
            super().step(budget)
            any(map(self._search.submit, self._search.best.x * (1 - np.eye(14))))

    class Failing(Idling):
        name = "failing"

        def step(self, budget):
            super().step(budget)
            raise SolverError("no luck")

    monkeypatch.setattr(module, "HEURISTICS", (Idling, Paying, Failing))
    engine = schedule(supply(0, closing=False), 20)
    assert turns["paying"] > 2 * turns["idling"] > 0
    assert turns["failing"] == engine.evaluator.failures.counts["failing"] == 3


def test_a_spare_worker_solves_neighbourhoods(monkeypatch, no_proof):
    threads, solve = set(), SubMIP.solve
    monkeypatch.setattr(module, "_HEAD_START", 0)
    monkeypatch.setattr(
        SubMIP, "solve", lambda *given: threads.add(threading.current_thread()) or solve(*given)
    )
    problem = siting(0)
    engine = schedule(problem, 30, workers=2)
    assert threads - {threading.main_thread()}
    assert engine.cost == pytest.approx(optimum(problem, problem.own_scenarios()))


def test_a_spare_worker_solves_the_extensive_form(monkeypatch):
    monkeypatch.setattr(BranchAndCut, "step", lambda self, _: setattr(self, "finished", True))
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive.SMALL_ENTRIES", 0)
    monkeypatch.setattr(module, "HEURISTICS", ())
    monkeypatch.delattr(ExtensiveMethod, "step")
    problem = siting(0)
    engine = schedule(problem, 30, workers=2)
    assert engine.proved and engine.found_by == "extensive"
    assert engine.cost == pytest.approx(optimum(problem, problem.own_scenarios()))


def test_what_is_left_out_does_not_run_and_the_rest_is_tallied():
    problem, without = siting(0), {"flips", "implied bounds", "Pareto cuts", "extensive form"}
    scenarios, options = problem.own_scenarios(), SearchOptions(frozenset(without))
    starts = [Start(np.ones(4), "search")]
    found = search(Evaluator(problem), scenarios, starts, [Goal(NEVER, True)], 0, options)
    assert found.best.cost == pytest.approx(optimum(problem, scenarios))
    assert "flips" not in found.accounts and not found.accounts["extensive form"].effort
    assert sum(account.finds for account in found.accounts.values()) > 0
