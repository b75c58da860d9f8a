"""One contract for every way of solving a recourse, against costs that are known in closed form.

In each case, a shortage of `need - order` is bought at a random rate, up to a limit of five.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.readers.function import from_function
from neur2sp_jax.recourse import oracle
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.oracle import ORACLES, oracle_for, release_solvers, solve_batch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.solvers import SolverOptions, Status


@dataclass(frozen=True)
class Formula:
    """A recourse without matrices."""

    fingerprint: str = "formula"
    has_duals: bool = False


class FormulaOracle:
    """All that a new way of solving has to bring."""

    def __init__(self, recourse, options):
        self.limit = 5

    @staticmethod
    def accepts(recourse):
        return isinstance(recourse, Formula)

    def evaluate(self, batch):
        need, rate = batch.scenarios.T
        short = np.maximum(need - batch.decisions[:, 0], 0)
        status = np.where(short > self.limit, Status.INFEASIBLE, Status.OPTIMAL)
        status[:] = Status.LIMIT if batch.deadline.passed else status
        values = np.where(status == Status.OPTIMAL, rate * short, np.nan)
        return Outcomes(values, values, status, np.zeros(len(batch)))

    def packs_together(self, batch):
        return False

    def release(self):
        pass


def shortage(decision, scenario):
    short = max(scenario["need"] - decision["order"], 0)
    return None if short > 5 else scenario["rate"] * short


@dataclass(frozen=True)
class Way:
    """`bought` is what a shortage takes. `curve` is the cost's second derivative."""

    oracle: str
    bought: Callable = np.abs
    curve: float = 0.0
    random_rate: bool = True
    pairs: int = 24

    def problem(self):
        if self.oracle == "FunctionOracle":
            return from_function(shortage, {"order": (0, 9)}, {"need": [1], "rate": [1]})
        integer = self.bought is np.ceil
        second = n2.Stage([3], [[1]], row_lower=0, upper=5, integer=integer, hessian=[self.curve])
        rate = n2.RandomEntry("rate", "cost", column=0)
        random = [n2.RandomEntry("need", "rhs", row=0), *[rate] * self.random_rate]
        return n2.TwoStageProblem(n2.Stage([1]), second, [[1]], random, np.ones((1, len(random))))

    def batch(self, solver="highs", **more):
        rng = np.random.default_rng(0)
        x, values = rng.uniform(0, 4, (self.pairs, 1)), rng.uniform(1, 9, (self.pairs, 2))
        recourse = Formula() if self.oracle == "FormulaOracle" else self.problem().recourse
        return Batch(recourse, SolverOptions(solver), x, values[:, : 1 + self.random_rate], **more)

    def costs(self, decisions, scenarios):
        y = self.bought(np.maximum(scenarios[:, 0] - decisions[:, 0], 0))
        rate = scenarios[:, 1] if self.random_rate else 3
        return np.where(y <= 5, rate * y + self.curve * y**2 / 2, np.nan)


WAYS = {
    "LP": Way("LinearOracle"),
    "bunched LP": Way("LinearOracle", random_rate=False, pairs=260),
    "QP": Way("QuadraticOracle", curve=0.7, pairs=12),
    "MIP": Way("IntegerOracle", np.ceil),
    "MIQP": Way("MatrixOracle", np.ceil, curve=0.7, pairs=12),
    "function": Way("FunctionOracle"),
    "formula": Way("FormulaOracle"),
}


@pytest.fixture(params=WAYS.values(), ids=WAYS)
def way(request, monkeypatch):
    monkeypatch.setattr(oracle, "ORACLES", (*ORACLES, FormulaOracle))
    return request.param


def test_every_oracle_has_a_case():
    assert {kind.__name__ for kind in ORACLES} <= {way.oracle for way in WAYS.values()}


def test_each_pair_gets_its_cost_or_the_verdict_that_it_has_none(way, solver):
    batch = pickle.loads(pickle.dumps(way.batch(solver)))
    found, costs = solve_batch(batch), way.costs(batch.decisions, batch.scenarios)
    assert type(oracle_for(batch)).__name__ == way.oracle and 0 < found.failed.sum() < len(batch)
    assert found.values == pytest.approx(costs, abs=1e-6, nan_ok=True)
    assert np.array_equal(found.status, np.where(found.failed, Status.INFEASIBLE, Status.OPTIMAL))
    solved = found.take(~found.failed)
    assert (solved.bounds <= solved.values).all()
    assert solved.bounds == pytest.approx(solved.values, abs=1e-4)


def test_outcomes_depend_on_the_batch_alone(way):
    batch = way.batch()
    kind = type(oracle_for(batch))
    fresh, used = (kind(batch.recourse, batch.options) for _ in range(2))
    used.evaluate(replace(batch, decisions=batch.decisions + 3))
    expected = fresh.evaluate(batch).values
    assert np.array_equal(used.evaluate(batch).values, expected, equal_nan=True)
    release_solvers()
    assert np.array_equal(solve_batch(batch).values, expected, equal_nan=True)


def test_a_passed_deadline_gives_no_value_and_leaves_nothing_behind(way):
    batch = way.batch(deadline=Deadline(0))
    one = type(oracle_for(batch))(batch.recourse, batch.options)
    late = one.evaluate(batch)
    assert late.failed.all() and late.limited.all()
    assert not one.evaluate(replace(batch.part(slice(4)), deadline=Deadline())).limited.any()
    assert one.packs_together(batch) in (False, True)


def test_subgradients_are_derivatives_where_there_are_duals(way):
    batch = way.batch(subgradients=True)
    batch = batch.part(np.flatnonzero(way.costs(batch.decisions, batch.scenarios) >= 0)[:20])
    found, x, values = solve_batch(batch), batch.decisions, batch.scenarios
    if not batch.recourse.has_duals:
        assert found.decision_slopes is None or np.isnan(found.decision_slopes).all()
        assert found.scenario_slopes is None
        return
    step = 1e-6 * np.random.default_rng(1).normal(size=(len(batch), 1 + values.shape[1]))
    change = way.costs(x + step[:, :1], values + step[:, 1:]) - way.costs(x, values)
    gradients = np.hstack([found.decision_slopes, found.scenario_slopes])
    assert (gradients * step).sum(axis=1) == pytest.approx(change, abs=1e-10)


def test_an_evaluator_reaches_it(way):
    batch = way.batch()
    batch = replace(batch, decisions=batch.decisions + 4)
    found = Evaluator(way.problem()).solve(batch)
    assert found.values == pytest.approx(way.costs(batch.decisions, batch.scenarios), abs=1e-6)
