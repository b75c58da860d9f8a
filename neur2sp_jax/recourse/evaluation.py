"""The true cost of a decision, from solving its recourse problems."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.tolerances import CANCELLATION, relative_gap
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.hessians import gradient_at
from neur2sp_jax.recourse.failures import Failures, require_values
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.recourse.workers import Workers, WorkerSpec, open_workers
from neur2sp_jax.solvers import SolverOptions

EVALUATION_GAP = 1e-7
EVALUATION_WORK = 10.0
"""The default work limit on each recourse MIP behind a true cost; about that many seconds."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A decision's outcomes on a scenario set, in minimising form."""

    problem: TwoStageProblem
    risk: CVaR
    x: Array
    probabilities: Array
    outcomes: Outcomes

    @cached_property
    def first_cost(self) -> float:
        """What is paid now."""
        return float(self.problem.first_stage_cost(self.x))

    @cached_property
    def cost(self) -> float:
        """The total under `risk` with the recourse actions found, which can really be achieved."""
        return self.first_cost + float(self.risk.value(self.outcomes.values, self.probabilities))

    @property
    def bound(self) -> float:
        """A proved lower bound on this decision's cost. It is `cost` if every solve closed."""
        return self.first_cost + float(self.risk.value(self.outcomes.bounds, self.probabilities))

    @cached_property
    def size(self) -> float:
        """That of the objective's terms, without the constant and variables that bounds fix."""
        problem, later = self.problem, self.problem.recourse.fixed_cost
        terms = gradient_at(problem.first_cost, problem.first.convex_hessian, self.x / 2) * self.x
        fixed = problem.first.lower == problem.first.upper
        return float(
            abs(terms[~fixed]).sum() + self.probabilities @ abs(self.outcomes.values - later)
        )

    @cached_property
    def scale(self) -> float:
        """What gaps are relative to: the objective's size or, if less, that of its terms."""
        problem, size = self.problem, self.size
        smaller = min(size, abs(problem.objective(self.cost)))
        steps = abs(problem.first_cost[problem.first.integer])
        if not size and steps.any():  # Nothing is spent, so an integer's step is the only measure.
            return float(steps[steps > 0].min())
        rates = abs(problem.first_cost)
        least = rates[rates > 0].min(initial=problem.recourse.least_rate)
        size = size or (least if least < np.inf else 1.0)
        return float(max(smaller, CANCELLATION * size))

    def gap(self, bound: float) -> float:
        """The relative distance down to `bound`."""
        return relative_gap(self.cost, bound, self.scale)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Solves a problem's recourse with fixed options and workers.

    A subproblem without a value is written to `folder`, or to a temporary one, and raised.
    One that the `deadline` leaves without a value raises `OutOfTime`. `failures` counts the
    failed solves that callers could do without, and is shared by copies.
    """

    problem: TwoStageProblem
    options: SolverOptions = field(default_factory=SolverOptions)
    workers: Workers = field(default_factory=Workers)
    folder: Path | None = None
    risk: CVaR = NEUTRAL
    deadline: Deadline = NEVER
    failures: Failures = field(default_factory=Failures)

    def limited(self, work: float | None) -> "Evaluator":
        """With another work limit on each recourse MIP."""
        return replace(self, options=replace(self.options, work_limit=work))

    def batch(self, decisions: Array, scenarios: Array, *, solutions: bool = False) -> Batch:
        """Every one of `decisions`, `(K, n)`, with every one of `scenarios`, `(S, d)`."""
        pairs = np.repeat(decisions, len(scenarios), 0), np.tile(scenarios, (len(decisions), 1))
        return Batch(
            self.problem.recourse, self.options, *pairs, solutions=solutions, deadline=self.deadline
        )

    def attempt(self, batch: Batch) -> Outcomes:
        """Outcomes in which a pair may lack a value, but not for want of time."""
        outcomes = self.workers.solve(batch)
        if (outcomes.failed & outcomes.limited).any():
            batch.deadline.check()
        return outcomes

    def solve(self, batch: Batch, numbers: Array | None = None) -> Outcomes:
        """Outcomes in which every pair has a value."""
        outcomes = self.attempt(batch)
        require_values(self.problem, batch, outcomes, self.folder, numbers)
        return outcomes

    def evaluate(self, x: Array, scenarios: ScenarioSet, *, solutions: bool = False) -> Evaluation:
        """Solve every scenario at `x`."""
        batch = self.batch(x[None], scenarios.values, solutions=solutions)
        return self.evaluation(x, scenarios, self.solve(batch, np.arange(len(scenarios))))

    def evaluation(self, x: Array, scenarios: ScenarioSet, outcomes: Outcomes) -> Evaluation:
        """Combine outcomes that are already known."""
        return Evaluation(self.problem, self.risk, x, scenarios.probabilities, outcomes)


@contextlib.contextmanager
def open_evaluator(
    problem: TwoStageProblem,
    solver: str,
    work_limit: float | None,
    workers: WorkerSpec,
    workdir: PathLike | None,
    risk: CVaR = NEUTRAL,
) -> Iterator[Evaluator]:
    """An evaluator for true costs."""
    if work_limit is not None and not work_limit > 0:
        raise InputError(f"`work_limit` is {work_limit}; give a positive number, roughly seconds.")
    with open_workers(workers) as opened:
        options = SolverOptions(solver, EVALUATION_GAP, work_limit)
        yield Evaluator(problem, options, opened, None if workdir is None else Path(workdir), risk)
