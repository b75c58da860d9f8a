"""Proved bounds, from a stabilised L-shaped method with integer cuts.

1. Cuts on the recourse's LP relaxation, inside a trust region around the best point, with the
   first stage relaxed too (Van Slyke and Wets, 1969; Linderoth and Wright, 2003).
2. If the first stage has integers, the same cuts at the optima of the integer master.
3. If it is binary and the recourse has integers, integer cuts (Laporte and Louveaux, 1993) at
   just those decisions that the LP bound cannot rule out.

Every cut comes from a solver's duals or proved bound, and the lower bound from a master problem
that has no trust region.
"""

import itertools
import time
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.exact.extensive import require_solvable
from neur2sp_jax.exact.listed_master import make_master
from neur2sp_jax.exact.subproblems import OutOfTime, Subproblems
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.solvers import Result, Status
from neur2sp_jax.tolerances import PROOF_GAP, relative_gap

_ROOT_GAP = 1e-3  # Where an integer master takes over.
_FIRST_RADIUS, _MAX_RADIUS = 0.1, 1e12
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Certificate:
    """The best decision found and a lower bound on the optimum, in minimising form.

    Attributes:
        status: `optimal`, `time_limit`, `interrupted`, or `feasible` if the method can do no more.
        history: `(seconds, lower bound, best cost)` at each change.
    """

    status: str
    best: Evaluation | None
    bound: float
    history: tuple[tuple[float, float, float], ...]
    solvers: frozenset[str]


def can_prove(problem: TwoStageProblem) -> bool:
    """Whether the method closes the gap, rather than stopping at the relaxation's bound."""
    return problem.recourse.continuous or bool(problem.first.binary.all())


def is_closed(cost: float, bound: float, gap: float = PROOF_GAP) -> bool:
    return relative_gap(cost, bound, max(1, abs(cost))) <= gap


def certify(
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    start: Array | Evaluation,
    time_limit: float = np.inf,
    iterations: int | None = None,
) -> Certificate:
    """Bound the optimum, starting from a decision, which is always evaluated in full.

    `iterations` limits the passes over the scenarios. Ctrl-C ends the search as a limit does.
    """
    search = _Search(evaluator, scenarios, time.time() + min(time_limit, 1e9), iterations)
    status = "feasible"
    try:
        search.run(start)
    except OutOfTime:
        status = "time_limit"
    except KeyboardInterrupt:
        status = "interrupted"
    status = "optimal" if is_closed(search.upper, search.lower) else status
    bound = min(search.lower, search.upper)
    return Certificate(
        status, search.best, bound, tuple(search.history), frozenset(search.solvers - {""})
    )


class _Search:
    def __init__(
        self, evaluator: Evaluator, scenarios: ScenarioSet, deadline: float, iterations: int | None
    ) -> None:
        self.evaluator, self.problem, self.scenarios = evaluator, evaluator.problem, scenarios
        self.subproblems = Subproblems(evaluator, scenarios)
        self.master = make_master(self.problem, scenarios.probabilities, evaluator.options)
        self.deadline, self.passes_left = deadline, np.inf if iterations is None else iterations
        self.best: Evaluation | None = None
        self.lower, self.upper = -np.inf, np.inf
        self.history: list[tuple[float, float, float]] = []
        self.solvers: set[str] = set()
        self.started = time.perf_counter()
        self.settled: set[bytes] = set()
        self.lift = np.zeros(len(scenarios))  # How far each scenario's MIP has been above its LP.

    def run(self, start: Array | Evaluation) -> None:
        x = start.x if isinstance(start, Evaluation) else start
        if isinstance(start, Evaluation):
            self.offer(start)
        value, outcomes, _ = self.cut_at(x, np.inf)
        if self.best is None and outcomes is not None:
            self.settle(x, outcomes, np.inf)
        self.solve_master(integer=False, seconds=np.inf)  # So that even no time gives a bound.
        centre = self.descend(x, value)
        if self.problem.first.integer.any():
            self.branch()
        elif not self.problem.recourse.continuous and not self.done:
            outcomes = self.cut_at(centre, self.deadline)[1]
            if outcomes is not None:
                self.settle(centre, outcomes, self.deadline)

    @property
    def done(self) -> bool:
        return is_closed(self.upper, self.lower, PROOF_GAP / 2)

    def descend(self, centre: Array, value: float) -> Array:
        """Minimise the relaxation, moving the trust region's centre on each real improvement."""
        first = self.problem.first
        mixed = first.integer.any()
        typical = max(abs(centre).mean(), 1.0 if mixed or not centre.any() else 0.0)
        scale, radius = np.minimum(first.upper - first.lower, abs(centre) + typical), _FIRST_RADIUS
        passes = min(self.master.root_passes, self.passes_left / 2) if mixed else np.inf
        for count in itertools.count():
            free = self.solve_master(integer=False)
            closed = is_closed(value, self.lower, _ROOT_GAP if mixed else PROOF_GAP / 2)
            if closed or self.done or count >= passes:
                break
            reach = radius * np.maximum(scale, 0)
            step = self.solve_master(integer=False, box=(centre - reach, centre + reach))
            stuck = step.x is None or is_closed(value, step.objective, PROOF_GAP / 10)
            if stuck or np.isinf(value):
                step, radius = free, 4 * radius if stuck else radius
            if radius > _MAX_RADIUS:
                if free.x is None:
                    require_solvable(self.problem, free, self.evaluator.options)
                break
            if step.x is None:
                radius *= 4
                continue
            x = np.clip(step.x[: first.size], first.lower, first.upper)
            reached = self.cut_at(x, self.deadline)[0]
            promised = value - step.objective
            if reached < value and (np.isinf(value) or value - reached >= 1e-4 * promised):
                radius *= 2 if value - reached >= promised / 2 else 1
                centre, value = x, reached
            elif reached - value > promised and reached < np.inf:
                radius /= 1.5
        return centre

    def branch(self) -> None:
        first, relaxations = self.problem.first, dict[bytes, Outcomes]()
        while not self.done:
            result = self.solve_master(integer=True)
            if self.done:
                return
            if result.x is None:
                self.descend(*self.unboxed_start())
                continue
            x = first.snapped(result.x[: first.size])
            key = x.tobytes()
            outcomes = relaxations.pop(key, None)
            raised = outcomes is not None and self.master.add_optimality_cuts(x, outcomes)
            if outcomes is None:
                outcomes, raised = self.cut_near(x)
            if outcomes is None:
                continue
            if raised:
                relaxations[key] = outcomes
                if self.promises_much(x, outcomes):
                    self.settle(x, outcomes, self.deadline)
                continue
            if self.problem.recourse.continuous or key in self.settled:
                return
            self.settle(x, outcomes, self.deadline)
            if not first.binary.all():
                return

    def promises_much(self, x: Array, relaxed: Outcomes) -> bool:
        """Whether `x` may halve the gap. Solving it now improves what a stopped search returns."""
        total = self.evaluator.evaluation(x, self.scenarios, relaxed).cost
        halves = total < (self.upper + self.lower) / 2
        return halves and not self.problem.recourse.continuous and x.tobytes() not in self.settled

    def unboxed_start(self) -> tuple[Array, float]:
        """Where to go on with the relaxation when the integer master is still unbounded."""
        if self.best is None:
            raise SolverError("The master problem is unbounded. Bound the first-stage variables.")
        return self.best.x, self.cut_at(self.best.x, self.deadline)[0]

    def cut_at(self, x: Array, deadline: float) -> tuple[float, Outcomes | None, bool]:
        """Add cuts. Returns the relaxed total, the outcomes if feasible, and if a cut was new."""
        self.passes_left -= 1
        if self.passes_left < 0:
            raise OutOfTime
        outcomes = self.subproblems.relaxed(x, deadline)
        self.solvers |= outcomes.solvers
        if outcomes.failed.any():
            cuts = self.subproblems.violations(x, outcomes.failed, deadline)
            self.master.add_feasibility_cuts(x, *cuts)
            return np.inf, None, True
        raised = self.master.add_optimality_cuts(x, outcomes)
        evaluation = self.evaluator.evaluation(x, self.scenarios, outcomes)
        whole = self.problem.first.integer
        if self.problem.recourse.continuous and (x[whole] == np.round(x[whole])).all():
            self.offer(evaluation)
        return evaluation.cost, outcomes, raised

    def cut_near(self, x: Array) -> tuple[Outcomes | None, bool]:
        """Like `cut_at`, but the outcomes are only lower bounds if the recourse has integers.

        At a corner the duals are degenerate, and a solver's choice gives a cut that says nothing
        about other corners. Duals taken just inside the box are the strongest of the optimal ones
        (Magnanti and Wong, 1981).
        """
        if not self.problem.recourse.continuous:
            inside = np.where(self.problem.first.binary, x + _NUDGE * (1 - 2 * x), x)
            outcomes = self.subproblems.relaxed(inside, self.deadline)
            if not outcomes.failed.any():
                values = outcomes.values + np.asarray(outcomes.decision_slopes) @ (x - inside)
                outcomes = replace(outcomes, values=values)
                return outcomes, self.master.add_optimality_cuts(x, outcomes)
        return self.cut_at(x, self.deadline)[1:]

    def settle(self, x: Array, relaxed: Outcomes, deadline: float) -> None:
        """Solve the integer subproblems at `x`, until they show that it cannot be the best."""
        weights, first_cost = self.scenarios.probabilities, float(self.problem.first_cost @ x)
        best = self.best
        if (
            best is not None
            and np.array_equal(best.x, x)
            and is_closed(best.cost, best.bound, 1e-7)
        ):
            bounds, outcomes = best.outcomes.bounds, None
        else:
            order = np.argsort(-weights * self.lift, kind="stable")
            cutoff = self.upper - first_cost
            bounds, outcomes = self.subproblems.integer(x, relaxed.values, order, cutoff, deadline)
        if outcomes is not None:
            self.offer(self.evaluator.evaluation(x, self.scenarios, outcomes))
        if not self.problem.first.binary.all() or deadline == np.inf:
            return
        self.settled.add(x.tobytes())
        if np.isinf(bounds).any():
            self.master.exclude(x)
        else:
            self.lift = np.maximum(self.lift, bounds - relaxed.values)
            self.master.add_integer_cut(x, first_cost + float(weights @ bounds), self.lower)

    def solve_master(
        self, *, integer: bool, box: tuple[Array, Array] | None = None, seconds: float | None = None
    ) -> Result:
        seconds = self.deadline - time.time() if seconds is None else seconds
        if seconds <= 0:
            raise OutOfTime
        result = self.master.solve(seconds, integer=integer, box=box)
        self.solvers.add(result.solver)
        if box is None and result.bound > self.lower:
            self.lower = result.bound
            self.record()
        if result.status == Status.LIMIT:
            raise OutOfTime
        if box is None and result.status == Status.INFEASIBLE and self.best is None:
            raise InputError(
                f"{self.problem.name} is infeasible: no decision has a recourse in every scenario. "
                "Check the data, or pass --slack_penalty=COST to let rows be violated at a price."
            )
        if box is None and result.status in (Status.INFEASIBLE, Status.FAILED):
            raise SolverError(
                f"{result.solver} failed on the master problem. Try the other --solver."
            )
        return result

    def offer(self, evaluation: Evaluation) -> None:
        self.solvers |= evaluation.outcomes.solvers
        if evaluation.cost < self.upper:
            self.best, self.upper = evaluation, evaluation.cost
            self.record()

    def record(self) -> None:
        seconds = time.perf_counter() - self.started
        self.history.append((seconds, min(self.lower, self.upper), self.upper))
