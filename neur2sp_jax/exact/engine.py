"""The cut engine: the subproblems, cuts, incumbent and bound that all methods share.

Every cut comes from a solver's duals, and every incumbent has a true cost. A method may suggest
any decision, so neither a bound nor a cost depends on a network or a heuristic being right.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.errors import SolverError
from neur2sp_jax.exact.cuts import Cuts, tightened
from neur2sp_jax.exact.extensive import plans_of
from neur2sp_jax.exact.master import Master
from neur2sp_jax.exact.memory import KEPT_POINTS, KEPT_SCENARIOS, Memory
from neur2sp_jax.exact.settling import Settler
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import require_values
from neur2sp_jax.recourse.pricer import Pricer
from neur2sp_jax.recourse.tangents import Tangents
from neur2sp_jax.solvers import Status
from neur2sp_jax.tolerances import FEASIBILITY, PROOF_GAP, relative_gap

_NUDGE = 1e-4
"""At a corner the duals are degenerate. Those from just inside the box are the strongest of the
optimal ones (Magnanti and Wong, 1981)."""

_PASS_ENTRIES, _FEWEST_GROUPS = 4000, 25
"""More groups need fewer passes but slow the master, so sparse cuts get more of them."""


class Milestone(NamedTuple):
    """The bound and the best cost at one time."""

    seconds: float
    bound: float
    cost: float


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass over the scenarios: a lower bound on the decision's cost, and the new cuts."""

    cost: float
    cuts: Cuts
    tangents: Tangents


class Engine:
    """The state of one search. Close it to end its threads."""

    def __init__(self, evaluator: Evaluator, scenarios: ScenarioSet, deadline: Deadline) -> None:
        self.evaluator, self.problem, self.scenarios = evaluator, evaluator.problem, scenarios
        self.deadline = deadline
        self.best: Evaluation | None = None
        self.found_by = "search"
        self.bound = -np.inf
        self.history: list[Milestone] = []
        self.solvers: set[str] = set()
        self.passes, self.pass_seconds = 0, 0.0
        self.barred_passes = 0
        """The passes at decisions without a recourse."""
        self.costs: dict[bytes, float] = {}
        """For each whole decision that was priced, a lower bound on its cost."""
        self.relaxed_optimum: Array | None = None
        self.reduced_costs = np.zeros(self.problem.first.size)
        self._kept = np.unique(np.linspace(0, len(scenarios) - 1, KEPT_SCENARIOS).astype(int))
        self._visits: list[tuple[float, Array, Array]] = []
        self.linked = (
            np.bincount(self.problem.recourse.technology.indices, minlength=self.problem.first.size)
            > 0
        )
        self.pricer, self.settler = Pricer(evaluator, scenarios), Settler(evaluator, scenarios)
        self._settled: set[bytes] = set()
        self._tried: set[bytes] = set()
        self._master: Master | None = None
        self._latest: tuple[bytes, Pass] | None = None
        self._started = time.perf_counter()

    def close(self) -> None:
        """End the threads."""
        self.pricer.close()

    @property
    def master(self) -> Master:
        """The master problem, which the first pass shapes."""
        assert self._master is not None
        return self._master

    @property
    def cost(self) -> float:
        """The best true cost so far."""
        return np.inf if self.best is None else self.best.cost

    @property
    def cutoff(self) -> float:
        """A decision that costs at least this need not be looked at."""
        return np.inf if self.best is None else self.cost - PROOF_GAP / 2 * self.best.scale

    @property
    def gap(self) -> float:
        """The relative distance from the best cost to the bound."""
        return np.inf if self.best is None else self.best.gap(self.bound)

    @property
    def proved(self) -> bool:
        """Whether the best decision is optimal."""
        return self.gap <= PROOF_GAP

    def relative(self, cost: float, bound: float) -> float:
        """The gap between two other costs."""
        return relative_gap(cost, bound, cost if self.best is None else self.best.scale)

    def cut_at(self, x: Array, near: Array | None = None) -> Pass:
        """Solve every scenario's relaxation at `x`, which may be fractional, and pool the cuts."""
        started, whole = time.perf_counter(), np.round(x)
        x = np.where(self.problem.first.integer & (abs(x - whole) < FEASIBILITY), whole, x)
        tangents = self.pricer.tangents(x, near, self.deadline)
        self._require_answers(x, tangents)
        self.solvers |= tangents.outcomes.solvers
        if self._master is None:
            self._master = self._make_master(x, tangents)
        cuts = self.master.add(
            x, tangents.planes, tightened(tangents.barriers, self.problem.first, x)
        )
        values, cost = tangents.planes.at(x), np.inf
        if not (tangents.outcomes.status == Status.INFEASIBLE).any():
            later = self.evaluator.risk.value(values, self.scenarios.probabilities)
            cost = float(self.problem.first_cost @ x + later)
            self._visits.append((cost, x, tangents.prices[self._kept]))
            self._visits = sorted(self._visits, key=lambda visit: visit[0])[:KEPT_POINTS]
        self.passes += 1
        self.barred_passes += bool(len(tangents.barriers))
        self.pass_seconds += time.perf_counter() - started
        return Pass(cost, cuts, tangents)

    def memory(self) -> Memory | None:
        """The duals at the cheapest points so far, for a later search."""
        if not self._visits:
            return None
        points, prices = (np.array([visit[k] for visit in self._visits]) for k in (1, 2))
        return Memory(points, self.scenarios.values[self._kept], prices)

    def recall(self, memory: Memory) -> None:
        """Pool the cuts that an earlier search's duals give for these scenarios."""
        nearest = memory.nearest(self.scenarios.values)
        for x, prices in zip(memory.points, memory.prices, strict=True):
            self.deadline.check()
            planes = self.pricer.estimate(x, prices[nearest])
            self.master.add(x, planes, planes.take(nearest[:0]))

    def price(self, x: Array) -> Pass:
        """`cut_at` a feasible first-stage decision. It counts as found if that shows its cost."""
        key, first = x.tobytes(), self.problem.first
        if self._latest is not None and self._latest[0] == key:
            return replace(self._latest[1], cuts=self._latest[1].cuts.take(np.zeros(0, int)))
        room = first.integer & self.linked & (first.lower < first.upper)
        inwards = room * _NUDGE * (1.0 * (x <= first.lower) - (x >= first.upper))
        done = self.cut_at(x, x + inwards if inwards.any() else None)
        if inwards.any() and done.cost < self.cutoff and self.problem.recourse.continuous:
            exact = self.cut_at(x)
            done = replace(exact, cuts=done.cuts.plus(exact.cuts))
        self.costs[key] = max(done.cost, self.costs.get(key, -np.inf))
        self._latest = key, done
        if not done.tangents.outcomes.failed.any():
            self.offer(self.evaluator.evaluation(x, self.scenarios, done.tangents.outcomes))
            self._settled.add(key)
        return done

    def consider(self, x: Array, *, proving: bool = False, plans: Array | None = None) -> float:
        """Find out whether `x` is the best so far, and return a lower bound on its cost.

        Integer recourse is solved only until it rules `x` out or, unless `proving`, makes it
        unlikely. `plans` are `(S, columns)` recourse actions already known for it.
        """
        key = x.tobytes()
        repeated = key in self._tried and not proving and plans is None
        self._tried.add(key)
        if repeated or key in self._settled or self.costs.get(key, -np.inf) >= self.cutoff:
            return self.costs[key]
        done = self.price(x)
        if done.cost < self.cutoff and key not in self._settled:
            bound, found = self.settler.settle(
                x, done.tangents, self.cutoff, self.deadline, proving=proving, plans=plans
            )
            self.costs[key] = max(self.costs[key], bound)
            if found is not None:
                self.offer(found)
            if proving or (found is not None and not found.outcomes.limited.any()):
                self._settled.add(key)
        return self.costs[key]

    def offer(self, evaluation: Evaluation) -> None:
        """Keep a decision if it is better than the best."""
        self.solvers |= evaluation.outcomes.solvers
        best, key = self.best, evaluation.x.tobytes()
        self.costs[key] = max(evaluation.bound, self.costs.get(key, -np.inf))
        if not evaluation.outcomes.limited.any():
            self._settled.add(key)
        if best is None or evaluation.cost < best.cost - 1e-3 * PROOF_GAP * best.scale:
            if best is None or not np.array_equal(best.x, evaluation.x):
                self.found_by = "search"
            self.best = evaluation
            self._record()

    def suggest(self, x: Array, source: str, plans: Array | None = None) -> None:
        """`consider` a decision from outside the search, and credit its `source` if it is best."""
        before = self.best
        x = self.problem.first.snapped(x)
        if self.problem.first.feasible(x[None])[0]:
            self.consider(x, plans=plans)
        if self.best is not before:
            self.found_by = source

    def suggest_plan(self, solution: Array, source: str) -> None:
        """`suggest` a solution of the extensive form, with its recourse actions."""
        plans = plans_of(self.problem, len(self.scenarios), solution)
        self.suggest(solution[: self.problem.first.size], source, plans)

    def sharpen(self, work_limit: float | None, deadline: Deadline) -> None:
        """Give more work to the best decision's stopped solves."""
        if self.best is not None and self.best.outcomes.limited.any():
            self.best = self.settler.sharpened(self.best, work_limit, deadline)
            self._record()

    def tried(self, x: Array) -> bool:
        """Whether `consider` has seen this decision."""
        return x.tobytes() in self._tried

    def raise_bound(self, bound: float) -> None:
        """Note a proved lower bound on the optimum."""
        if bound > self.bound:
            self.bound = bound
            self._record()

    def _record(self) -> None:
        if self.gap < -PROOF_GAP:
            raise SolverError(
                f"The solvers contradict each other: they proved that nothing beats "
                f"{self.problem.objective(self.bound):.10g}, yet a decision achieves "
                f"{self.problem.objective(self.cost):.10g}. The model may mix very large and very "
                "small numbers: tighten any big-M, or try the other --solver."
            )
        now = Milestone(time.perf_counter() - self._started, min(self.bound, self.cost), self.cost)
        crowded = len(self.history) > 2 and self.history[-2].cost == now.cost
        if crowded and now.seconds < 1.02 * self.history[-2].seconds:
            self.history.pop()
        self.history.append(now)

    def _require_answers(self, x: Array, tangents: Tangents) -> None:
        """An unbounded relaxation is an error. A failed one only weakens its cut, for a true
        cost then goes to the oracle, which reports what it cannot solve.
        """
        outcomes = tangents.outcomes
        odd = np.flatnonzero(outcomes.status == Status.UNBOUNDED)
        if len(odd):
            batch = self.evaluator.batch(x[None], self.scenarios.values[odd])
            require_values(self.problem, batch, outcomes.take(odd), self.evaluator.folder, odd)

    def _make_master(self, x: Array, tangents: Tangents) -> Master:
        """Scenarios of like cost share a group, which loses least in the mean and in the tail."""
        planes, count = tangents.planes, len(self.scenarios)
        solved = np.isfinite(planes.levels)
        entries = (
            np.count_nonzero(planes.slopes[solved], axis=1).mean()
            if solved.any()
            else self.linked.sum()
        )

        wanted = min(count, max(_FEWEST_GROUPS, int(_PASS_ENTRIES / (1 + entries))))
        groups = np.empty(count, int)
        groups[np.argsort(planes.at(x), kind="stable")] = np.arange(count) * wanted // count
        evaluator = self.evaluator
        return Master(
            self.problem, self.scenarios.probabilities, evaluator.risk, groups, evaluator.options
        )
