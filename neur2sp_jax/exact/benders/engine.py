"""The state of the L-shaped method that all methods share: subproblems, cuts and incumbent.

Every cut comes from a solver's duals, and every incumbent has a true cost. A method may submit
any decision, so neither a bound nor a cost depends on a network or a heuristic being right.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import FEASIBILITY, relative_gap
from neur2sp_jax.exact.benders.cuts import MasterCuts
from neur2sp_jax.exact.benders.dual_pool import DualPool
from neur2sp_jax.exact.benders.duals import KeptDuals, Visits, spread
from neur2sp_jax.exact.benders.incumbent import Incumbent
from neur2sp_jax.exact.benders.integer_recourse import IntegerRecourse
from neur2sp_jax.exact.benders.master import Master, scenario_groups
from neur2sp_jax.exact.benders.multicut import Multicut
from neur2sp_jax.exact.benders.subproblems import Subproblems, TailPasses
from neur2sp_jax.exact.budget import Meter
from neur2sp_jax.exact.extensive.form import (
    entries_per_scenario,
    extensive_form,
    plans_of,
    require_solvable,
)
from neur2sp_jax.exact.options import EVERY_PART, SearchOptions
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.cuts.optimality_cuts import ENOUGH_FAILURES, Separation
from neur2sp_jax.recourse.cuts.separability import summed
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import require_values
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.rhs import EASINGS
from neur2sp_jax.solvers import LinearModel, Result, Status

_NUDGE = 1e-4
"""At a corner the duals are degenerate. Those from just inside the box are the strongest of the
optimal ones (Magnanti and Wong, 1981)."""

_PLAIN_COEFFICIENT = 1e3
ENTRY_WORK = 3e-7  # What a warm pass counts for each entry of each scenario.


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass over the scenarios: a lower bound on the decision's cost, and the new cuts."""

    cost: float
    added: MasterCuts
    separation: Separation


class Engine(Incumbent):
    """An incumbent, with the subproblems and cuts that improve it. Close it to end its threads.

    One that is `regularised` also keeps its cuts in a `multicut` master, unless it cuts by
    components. Its passes feed a dual pool, `duals`, if given.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        scenarios: ScenarioSet,
        deadline: Deadline,
        meter: Meter | None = None,
        options: SearchOptions = EVERY_PART,
        regularised: bool = False,
        duals: DualPool | None = None,
    ) -> None:
        super().__init__(evaluator, scenarios)
        self.problem, self._source = evaluator.problem, "search"
        self.deadline, self.meter, self.options = deadline, meter or Meter(), options
        self.solvers: set[str] = set()
        self.passes, self.pass_effort, self.slowest_pass = 0, 0.0, 0.0
        self.costs: dict[bytes, float] = {}
        """For each integer decision that was evaluated, a lower bound on its cost."""
        self.regularised, self.duals = regularised, duals
        self._kept = spread(len(scenarios), 0 if duals is None else duals.sources)
        self.visits = Visits(scenarios.values[self._kept])
        self.linked = np.zeros(self.problem.first.size, bool)
        self.linked[self.problem.recourse.technology.indices] = True
        self._negligible = _negligible_fractions(self.problem, scenarios)
        self.subproblems = Subproblems(evaluator, scenarios, self._kept, options)
        self.integer_recourse = IntegerRecourse(evaluator, scenarios)
        self._tail = TailPasses(evaluator, scenarios, options)
        self._final: set[bytes] = set()  # Decisions whose cost no further solve would change.
        self._tried: set[bytes] = set()
        self._master: Master | None = None
        self.multicut: Multicut | None = None
        self._latest: tuple[bytes, Pass] | None = None

    def close(self) -> None:
        """End the threads."""
        self.subproblems.close()
        self._tail.close()

    @property
    def master(self) -> Master:
        """The master problem, which the first pass shapes."""
        assert self._master is not None
        return self._master

    @cached_property
    def extensive_form(self) -> LinearModel:
        """The model of all scenarios."""
        return extensive_form(self.problem, self.scenarios, self.evaluator.risk)

    def feasibility_cuts(self, x: Array) -> Cuts:
        """The feasibility cuts that `x` breaks. They are not stored."""
        return self.subproblems.separate(x, None, self.deadline).feasibility_cuts

    def require_solvable(self, result: Result) -> None:
        """Explain a model of the problem that has no optimum."""
        require_solvable(self.problem, result, self.evaluator.options)

    def relative(self, cost: float, bound: float) -> float:
        """The gap between two other costs."""
        return relative_gap(cost, bound, cost if self.best is None else self.best.scale)

    def separate(self, x: Array, near: Array | None = None, *, judged: bool = False) -> Pass:
        """Solve the scenarios' relaxations at `x`, which may be fractional, and store the cuts."""
        started, rounded = self.meter.read(), np.round(x)
        x = np.where(abs(x - rounded) < self._negligible, rounded, x)
        separation = self._tail.separate(x, near, self.deadline)
        if separation is None or (
            judged and near is None and self._cost(x, separation) < self.cutoff
        ):
            separation = self._separation(x, near, judged)
            self._tail.learn(x, separation)
        self._require_answers(x, separation)
        self.solvers |= separation.outcomes.solvers
        if self._master is None:
            self._master = self._make_master(x, separation)
        cuts = summed(list(separation.by_component)) if separation.by_component else separation.cuts
        added = self.master.add(x, cuts, separation.feasibility_cuts)
        if self.multicut:
            self.multicut.add(x, cuts)
            self.multicut.forbid(separation.feasibility_cuts)
        if self.duals is not None:
            sources = self.scenarios.values[self._kept]
            self.duals.add(separation.cuts.take(self._kept), separation.duals, sources)
        cost = self._cost(x, separation)
        self.visits.add(cost, x, separation.duals)
        self.passes, infeasible = self.passes + 1, bool(len(separation.feasibility_cuts))
        self.master.infeasible_share += (infeasible - self.master.infeasible_share) / self.passes
        self.meter.charge(ENTRY_WORK * len(self.scenarios) * entries_per_scenario(self.problem))
        effort = self.meter.read() - started
        self.pass_effort += effort
        self.slowest_pass = max(self.slowest_pass, effort)
        return Pass(cost, added, separation)

    def recall(self, memory: KeptDuals) -> None:
        """Store the cuts that an earlier search's duals give for these scenarios."""
        nearest = memory.nearest(self.scenarios.values)
        for x, duals in zip(memory.points, memory.prices, strict=True):
            self.deadline.check()
            cuts = self.subproblems.estimate(x, duals, nearest, self.deadline)
            self.master.add(x, cuts, cuts.take(nearest[:0]))
            if self.multicut:
                self.multicut.add(x, cuts)

    def forbid(self, cuts: MasterCuts) -> None:
        """Store the feasibility cuts that some of these scenarios gave to another engine."""
        self.master.store.add(cuts, 0)
        if self.multicut:
            self.multicut.forbid(Cuts(cuts.levels, cuts.gradients.toarray()))

    def evaluate(self, x: Array) -> Pass:
        """`separate` a feasible first-stage decision. It counts as found if that shows its cost."""
        key, first = x.tobytes(), self.problem.first
        if self._latest is not None and self._latest[0] == key:
            return replace(self._latest[1], added=self._latest[1].added.take(np.zeros(0, int)))
        room = first.integer & self.linked & (first.lower < first.upper)
        room &= self.options.uses("Pareto cuts")
        inwards = room * _NUDGE * (1.0 * (x <= first.lower) - (x >= first.upper))
        done = self.separate(x, x + inwards if inwards.any() else None, judged=True)
        if inwards.any() and done.cost < self.cutoff and self.problem.recourse.has_duals:
            exact = self.separate(x, judged=True)
            done = replace(exact, added=MasterCuts.joined([done.added, exact.added]))
        self.costs[key] = max(done.cost, self.costs.get(key, -np.inf))
        self._latest = key, done
        if not done.separation.outcomes.failed.any():
            found = self.evaluator.evaluation(x, self.scenarios, done.separation.outcomes)
            self.offer(found, unchecked=np.ones(len(self.scenarios), bool))
            self._final.add(key)
        return done

    def consider(self, x: Array, *, proving: bool = False, plans: Array | None = None) -> float:
        """Find out whether `x` is the best so far, and return a lower bound on its cost.

        Integer recourse is solved only until it rules `x` out or, unless `proving`, makes it
        unlikely. `plans` are `(S, columns)` recourse actions already known for it.
        """
        key = x.tobytes()
        repeated = key in self._tried and not proving and plans is None
        self._tried.add(key)
        known = repeated or key in self._final or self.costs.get(key, -np.inf) >= self.cutoff
        if not known and (done := self.evaluate(x)).cost < self.cutoff and key not in self._final:
            bound, found = self.integer_recourse.evaluate(
                x, done.separation, self.cutoff, self.deadline, proving=proving, plans=plans
            )
            self.costs[key] = max(self.costs[key], bound)
            if found is not None:
                self.offer(found, unchecked=~done.separation.outcomes.failed)
            if proving or (found is not None and not found.outcomes.limited.any()):
                self._final.add(key)
        return max(self.costs[key], self.verdicts.get(key, -np.inf))

    def offer(
        self, evaluation: Evaluation, source: str | None = None, unchecked: Array | None = None
    ) -> None:
        """Keep a decision if it is better than the best. See `Incumbent.offer`."""
        self.solvers |= evaluation.outcomes.solvers
        key = evaluation.x.tobytes()
        self.costs[key] = max(evaluation.bound, self.costs.get(key, -np.inf))
        if not evaluation.outcomes.limited.any():
            self._final.add(key)
        super().offer(evaluation, source or self._source, unchecked)

    def submit(self, x: Array, source: str = "search", plans: Array | None = None) -> bool:
        """`consider` any point, and say whether it is the best. Its `source` gets the credit."""
        before = self.best
        x, self._source = self.problem.first.snapped(x), source
        try:
            if self.problem.first.feasible(x[None])[0]:
                self.consider(x, plans=plans)
        finally:
            self._source = "search"
        return self.best is not before

    def submit_plan(self, solution: Array, source: str = "search") -> bool:
        """`submit` a solution of the extensive form, with its recourse actions."""
        plans = plans_of(self.problem, len(self.scenarios), solution)
        return self.submit(solution[: self.problem.first.size], source, plans)

    def tried(self, x: Array) -> bool:
        """Whether `consider` has seen this decision."""
        return x.tobytes() in self._tried

    def confirm(self, deadline: Deadline) -> bool:
        """Have the oracle evaluate the best decision. If that refutes it, nothing is ruled out."""
        if super().confirm(deadline):
            return True
        self._tried, self._final, self._latest = set(), set(), None
        return False

    def _cost(self, x: Array, separation: Separation) -> float:
        """A lower bound on the cost of `x`, from a pass there."""
        if (separation.outcomes.status == Status.INFEASIBLE).any():
            return np.inf
        later = self.evaluator.risk.value(separation.cuts.at(x), self.scenarios.probabilities)
        return float(self.problem.first_stage_cost(x) + later)

    def _separation(self, x: Array, near: Array | None, judged: bool) -> Separation:
        """A pass. A `judged` decision counts as infeasible only if the oracle agrees.

        One that is infeasible without a cut to show it, or against the oracle's verdict, lies on
        the edge of the feasible set. It is eased, as the oracle would ease it.
        """
        for easing in (0.0, *EASINGS[::-1]):
            separation = self.subproblems.separate(x, near, self.deadline, easing)
            status = separation.outcomes.status
            if not (lacking := np.flatnonzero(status == Status.INFEASIBLE)).size:
                return separation
            agreed = not judged or self._lacks_recourse(x, lacking)
            if agreed and (judged or len(separation.feasibility_cuts)):
                return separation
        if agreed:
            return separation
        status = np.where(status == Status.INFEASIBLE, Status.FAILED, status).astype(np.int8)
        outcomes = replace(separation.outcomes, status=status)
        none = separation.feasibility_cuts.take(lacking[:0])
        return replace(separation, feasibility_cuts=none, outcomes=outcomes)

    def _lacks_recourse(self, x: Array, suspects: Array) -> bool:
        """Whether the oracle finds no recourse in one of these scenarios."""
        for index in suspects[:ENOUGH_FAILURES]:
            batch = self.evaluator.batch(x[None], self.scenarios.values[[index]])
            if solve_batch(replace(batch, deadline=self.deadline)).failed[0]:
                self.deadline.check()
                return True
        return False

    def _require_answers(self, x: Array, separation: Separation) -> None:
        """An unbounded relaxation is an error. A failed one only weakens its cut, for a true
        cost then goes to the oracle, which reports what it cannot solve.
        """
        outcomes = separation.outcomes
        odd = np.flatnonzero(outcomes.status == Status.UNBOUNDED)
        if len(odd):
            batch = self.evaluator.batch(x[None], self.scenarios.values[odd])
            require_values(self.problem, batch, outcomes.take(odd), self.evaluator.folder, odd)

    def _make_master(self, x: Array, separation: Separation) -> Master:
        weights, evaluator = self.scenarios.probabilities, self.evaluator
        if (components := self.subproblems.components) is not None:
            weights, groups = components.mass, np.arange(len(components.mass))
        elif self.regularised:
            self.multicut = Multicut(self.problem, weights, evaluator.risk, separation.cuts.at(x))
            groups = self.multicut.coarse_groups
        else:
            groups = scenario_groups(self.problem, separation.cuts, x)
        return Master(
            self.problem, weights, evaluator.risk, groups, evaluator.options, self.meter, x
        )


def _negligible_fractions(problem: TwoStageProblem, scenarios: ScenarioSet) -> Array:
    """For each integer, the fraction that is a solver's noise. Behind a big-M it is smaller."""
    recourse, largest = problem.recourse, np.full(problem.first.size, _PLAIN_COEFFICIENT)
    entries = abs(recourse.technology_entries(scenarios.values[:1])[0])
    np.maximum.at(largest, recourse.technology.indices, entries)
    return problem.first.integer * FEASIBILITY * _PLAIN_COEFFICIENT / largest
