"""The surrogate's first choice for a scenario set, and what a user should know about it."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InfeasibleError, InputError, SolverError
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES
from neur2sp_jax.embedding.surrogate.domain import ExtrapolationWarning
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.exact.extensive.form import require_first_stage
from neur2sp_jax.minimise.decision import Decision, decide
from neur2sp_jax.minimise.effort import THOROUGH, effort_of
from neur2sp_jax.minimise.region import Region, piled_up, pull_beyond
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.solvers import LinearModel, SolverOptions, Status, solve_model

_NOTABLE_GAIN, _NOTABLE_DIVED_GAIN = 0.005, 0.015
"""The share of the predicted cost that leaving a region must promise before a note says so. Among
the many variables that a pool's box fixes, the network's errors alone promise half a percent."""

_UNCHECKED = (
    "Some decisions have no recourse in some scenarios, and this one is unchecked: it meets the "
    "feasibility cuts learned in training, which may not be all. Check it with `verify=8`."
)


@dataclass(frozen=True, eq=False)
class Choice:
    """The decision `x` that a surrogate rates best.

    Attributes:
        members: The surrogate's pool, `(P, n)`, which may be empty.
        found_by: `surrogate` or `pool`.
        stopped: Whether the deadline cut the search short.
        pooling_error: How far the solved model was from the network at `x`.
        notes: Warnings that hold whatever is done next.
        caveats: Warnings that a check on the true recourse makes void.
    """

    search: Decision
    options: SolverOptions
    members: Array
    x: Array
    found_by: str
    stopped: bool
    solver: str
    pooling_error: float
    notes: tuple[str, ...]
    caveats: tuple[str, ...]

    def predicted(self, x: Array) -> Array:
        """The network's total cost under the risk measure at `x`, `(..., n)`."""
        return self.search.problem.predicted(x)


def first_choice(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    *,
    risk: CVaR,
    domain: bool,
    pieces: int,
    options: SolverOptions,
    deadline: Deadline,
    daily_costs: bool = False,
    as_measured: bool = False,
) -> Choice:
    """Solve the surrogate. No recourse problem is solved.

    `daily_costs` says that the first-stage costs follow known values, as they did in the fit.
    `as_measured` says that the first stage and the scenarios are like those on which the fit chose
    its effort. Any other request gets the most.
    """
    usual = domain and pieces == DEFAULT_PIECES and options.preset == "default"
    effort = effort_of(surrogate, risk) if as_measured and usual else THOROUGH
    search = decide(
        problem,
        surrogate,
        scenarios,
        options,
        risk=risk,
        domain=domain,
        pieces=pieces,
        deadline=deadline,
        effort=effort,
    )
    result, x = search.result, search.x
    error, notes = 0.0, tuple[str, ...]()
    costs_changed = surrogate.repriced(problem) and not daily_costs
    if x is None:
        x = problem.first.attained(_any_decision(problem, search, options))
        notes = ("The surrogate model was stopped without a solution. This is a feasible guess.",)
    elif search.displaced:
        notes = ("No feasible decision lies in the surrogate's domain, so it was used outside it.",)
    elif search.deeper is None:  # The fit measured a brief search, with its domain as it is.
        notes = _held_back(surrogate, search, x, costs_changed)
    if result.x is not None and search.model.error_bound:
        solved = result.x[: len(x)]
        error = abs(float(search.reduced.predicted(solved)) - result.objective)
    if costs_changed:
        notes += _beyond_the_data(problem, surrogate, x)
        for note in notes:
            warnings.warn(note, ExtrapolationWarning, stacklevel=3)
    stopped = result.status == Status.LIMIT and (deadline.passed or not search.dived)
    caveats = () if surrogate.feasibility is None else (_UNCHECKED,)
    members = np.zeros((0, len(x))) if surrogate.pool is None else surrogate.pool
    return Choice(
        search, options, members, x, search.found_by, stopped, result.solver, error, notes, caveats
    )


def _any_decision(problem: TwoStageProblem, search: Decision, options: SolverOptions) -> Array:
    """Explain a model without a solution, or if it only lacked time give a feasible decision."""
    asked, result = search.reduced, search.result
    first, status = problem.first, result.status
    x = require_first_stage(problem, options)
    if asked.cuts is not None and status in (Status.LIMIT, Status.INFEASIBLE):
        matrix, upper = asked.cuts.rows(asked.scenarios, first.lower)
        bare = LinearModel.of_stage(first, np.zeros(first.size)).with_rows(matrix, upper=upper)
        found = solve_model(bare, replace(options, work_limit=None))
        if found.status == Status.INFEASIBLE:
            raise InfeasibleError(
                f"{problem.name} is infeasible: no decision has a recourse in all of "
                "these scenarios, as the surrogate's feasibility cuts prove. Check the scenarios "
                "and the first-stage constraints."
            )
        x = x if found.x is None else first.snapped(found.x)
    if status == Status.UNBOUNDED:
        raise InputError(
            "The surrogate model is unbounded: the network keeps falling where it has no data. "
            "Bound the first-stage variables, or keep the surrogate's domain on."
        )
    if status != Status.LIMIT:
        raise SolverError(
            f"{result.solver} found no solution to the surrogate model. Try the other `solver`."
        )
    return x


def _held_back(
    surrogate: Surrogate, search: Decision, x: Array, costs_changed: bool
) -> tuple[str, ...]:
    """A note if the network expects clearly better decisions just outside the region."""
    problem, first, region = search.reduced, search.reduced.first, search.region
    edge = region.touched(x, first)
    if region.hull is None and not edge.any():
        return ()
    seen, only = surrogate.scenario_range, None
    strange = bool(seen and seen.complaint(problem.scenarios, surrogate.scenario_names))
    if region.hull is not None and not (strange or costs_changed):
        # A hull always binds, because it was chosen for a network that errs outside it. But where
        # a variable is at the very end of its data, the fit's own limits may have ended those.
        only = edge & (region.lower < region.upper) & (region.hull.kind != "hull")
        if surrogate.first_limits is None and surrogate.pool is not None and len(surrogate.pool):
            only |= piled_up(surrogate.pool, x, first) & surrogate.network.reads
        if not only.any():
            return ()
    gain, column = pull_beyond(search.model, region, x, search.session, only)
    if gain < (_NOTABLE_DIVED_GAIN if search.dived else _NOTABLE_GAIN):
        return ()
    name, value = first.names[column], x[column]
    return (
        "The surrogate's domain, the range of decisions that were good in training, limits its "
        f"choice (for one, {name} = {value:g}). `improve=SECONDS` searches beyond it on the true "
        "recourse, and `domain=False` lets the network go where it has no data. Or fit again on "
        "scenarios, costs and limits like these.",
    )


def _beyond_the_data(problem: TwoStageProblem, surrogate: Surrogate, x: Array) -> tuple[str, ...]:
    """A note if `x` lies outside the domain, or takes a binary value that the pool never does."""
    first, endless = problem.first, np.full(len(x), np.inf)
    known = Region(-endless, endless)
    if surrogate.domain is not None:
        known = Region(*surrogate.domain.narrowed(*known.bounds))
    outside = known.beyond(x) != 0
    if surrogate.pool is not None and len(surrogate.pool):
        outside |= first.binary & (surrogate.pool != x).all(axis=0)
    if not outside.any():
        return ()
    column = int(outside.argmax())
    return (
        "With these first-stage costs the surrogate's choice lies outside the range of decisions "
        f"that it was trained on most ({outside.sum():,} of {len(x):,} variables; for one, "
        f"{first.names[column]} = {x[column]:g}). Its prediction may be poor: check it with "
        "`verify=8` or `improve=SECONDS`, or fit again with these costs.",
    )
