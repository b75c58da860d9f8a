"""Integer decisions from a wide ICNN without branching: dives and local search, near the pool."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.embedding.formulations.aggregated import aggregates
from neur2sp_jax.embedding.formulations.trust_region import mixtures
from neur2sp_jax.embedding.surrogate.domain import TrustRegion
from neur2sp_jax.minimise.effort import Effort
from neur2sp_jax.minimise.local_search import PenalisedObjective
from neur2sp_jax.minimise.model import SurrogateModel, SurrogateProblem, SurrogateResult, distinct
from neur2sp_jax.minimise.region import Region
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.diving import dive, fractional_columns
from neur2sp_jax.solvers.numerics.presolve import RESTRICTION

_ROOT_ROUNDS, _HELD_ROUNDS = 5, 8  # Of cuts on the relaxation, and with the integers held.
_AGREEING, _NEAR = 12, 1e-6
_BRANCH_ROOT_ROUNDS, _BRANCH_ROUNDS, _BRANCH_WORK, _BRANCH_GAP = 8, 2, 0.03, 1e-3
_STEPS_AFTER = 4  # Of local search, from a dive's decision.
_STARTS = 8  # At least so many members are rated with the penalty.
_HOPE = 0.005  # A dive ends this far above the best so far, which local search would not make up.
_WIDEST = 5000  # Variables. A local search holds over a thousand cuts as dense vectors.
_TAIL_CONTEXTS, _DIVE_STEPS = 1000, 60


@dataclass(frozen=True, eq=False)
class Rated:
    """A feasible decision, and its predicted total with the trust region's penalty."""

    x: Array
    value: float
    objective: PenalisedObjective


def search_near_pool(
    problem: SurrogateProblem,
    region: Region,
    members: Array,
    ranked: Array,
    effort: Effort,
    model: Callable[[], SurrogateModel],
    session: Session,
) -> tuple[SurrogateResult | None, list[Rated]]:
    """The last solve, if the `effort` needed the `model`, and distinct decisions, the best first.

    `members` are those of the `ranked` pool that are allowed. If the best is not, a dive mends it.
    """
    first, rough = problem.first, problem
    if problem.needs_cuts and len(members):
        rough = replace(problem, predictor=problem.predictor.thinned(members[0], _TAIL_CONTEXTS))

    def rated(points: Iterable[Array]) -> list[Rated]:
        return _best_first([rate(rough, region, x, session.options) for x in points])

    found = rated(members[: max(_STARTS, effort.patience) if effort.steps else 1])
    found = _best_first(found + _descents(found, effort.steps, effort.patience))
    # A member's unread variables suit the fit's costs. Only a dive ever meets other costs.
    revised = problem.predictor.network.reads | (effort.integers == "dive")
    mixed = (revised & ~first.integer).any()
    if not (effort.integers or mixed):
        return None, found
    cutoff = found[0].value + _HOPE * problem.size(found[0].x) if found else np.inf
    relaxed, points = replace(model().relaxed(), problem=rough), []
    if effort.integers in ("agreed", "branch"):
        agreed = bool(found) and effort.integers == "agreed"
        solved = _branched_unsettled(relaxed, ranked, agreed, session)
        points += [] if solved.x is None else [first.snapped(solved.x)]
    elif effort.integers == "dive":
        solved = relaxed.solve_with_cuts(session, rounds=_ROOT_ROUNDS)
        broken = not (len(members) and np.array_equal(ranked[0], members[0]))
        for guide in (None, ranked[0]) if broken or not ranks_moves(problem) else (None,):
            solved = _dived(solved.model, session, guide, cutoff)
            points += [] if solved.x is None else [solved.x]
    relaxed = solved.model if effort.integers else relaxed
    known = np.vstack([*points, *(one.x for one in found[:1]), members])
    for x in known[distinct(known[:, first.integer])[: mixed * (len(points) + effort.patterns)]]:
        rounds = min(effort.rounds, _HELD_ROUNDS)
        solved = relaxed.holding(x).solve_with_cuts(session, NEVER, rounds, cutoff)
        relaxed = solved.model
        points += [] if solved.x is None else [first.snapped(solved.x)]
    ends = rated(points)
    found += ends + _descents([one for one in ends[:1] if one.value < cutoff], _STEPS_AFTER)
    relaxed = replace(relaxed.within(*region.bounds), problem=problem)
    return replace(solved, model=relaxed), _best_first(found)


def _branched_unsettled(
    relaxed: SurrogateModel, ranked: Array, agreed: bool, session: Session
) -> SurrogateResult:
    """Solve the relaxation, fix the integers that it settles, and branch on the others.

    That is relaxation enforced neighbourhood search (RENS). If `agreed`, the relaxation already
    holds those on which the best members agree. Should branching find nothing, a dive follows.
    """
    first, x = relaxed.first, ranked[0]
    near = relaxed.holding(x, agreed & first.integer & (ranked[:_AGREEING] == x).all(axis=0))
    root = near.solve_with_cuts(session, rounds=_BRANCH_ROOT_ROUNDS)
    if root.x is None:
        return root
    free = first.integer & (abs(root.x - np.round(root.x)) > _NEAR)
    near = root.model.holding(root.x, first.integer & ~free)
    integer = np.pad(free, (0, len(near.model.cost) - first.size))
    near = replace(near, model=replace(near.model, integer=integer))
    brief = replace(session.options, gap=_BRANCH_GAP, work_limit=_BRANCH_WORK, light=agreed)
    solved = near.solve_with_cuts(Presolving(brief), rounds=_BRANCH_ROUNDS)
    if solved.x is None:
        return _dived(root.model, session, None, np.inf)
    return replace(solved, model=solved.model.relaxed())


class Presolving(Session):
    """For models that hold most of their variables. Each is solved afresh, without those."""

    def solve(self, model: LinearModel, **request: Any) -> Result:
        if not RESTRICTION.accepts(model):
            return super().solve(model, **request)
        if (small := RESTRICTION.apply(model)) is None:
            return Result(Status.INFEASIBLE, "")
        return RESTRICTION.invert(small, super().solve(small.model, **request))


def _best_first(found: list[Rated]) -> list[Rated]:
    once: dict[bytes, Rated] = {}
    for one in sorted(found, key=lambda one: one.value):
        once.setdefault(one.x.tobytes(), one)
    return list(once.values())


def ranks_moves(problem: SurrogateProblem) -> bool:
    """Whether a local search on the network has integer variables to move, and the memory."""
    network = problem.predictor.network
    if network.maxout and problem.first.size > _WIDEST:
        return False
    return aggregates(network) and bool(network.reads[problem.first.integer].any())


def rate(problem: SurrogateProblem, region: Region, x: Array, options: SolverOptions) -> Rated:
    """`x` with the objective around it."""
    prices, centre = np.zeros(len(x)), x
    if isinstance(region.hull, TrustRegion):
        prices, centre = region.hull.prices, nearest(region.hull, x, options)
    objective = PenalisedObjective(problem, region.bounds, prices, centre)
    return Rated(x, objective.value(x), objective)


def nearest(trust: TrustRegion, x: Array, options: SolverOptions) -> Array:
    """The point of the members' hull from which `x` pays the least."""
    members, columns = trust.members, np.flatnonzero(trust.prices)
    penalties, read = abs(members - x) @ trust.prices, members[:, columns]
    corner = ((x[columns] <= read.min(axis=0)) | (x[columns] >= read.max(axis=0))).all()
    if corner or not penalties.min():  # The distance is then linear over the hull.
        return members[penalties.argmin()]
    cost = np.append(np.zeros(len(members)), np.tile(trust.prices[columns], 2))
    rhs, zeros = np.append(-x[columns], 1.0), np.zeros(len(cost))
    model = LinearModel(cost, mixtures(trust, columns), rhs, rhs, zeros, zeros + np.inf, zeros > 0)
    found = solve_model(model, options).x
    return members[penalties.argmin()] if found is None else found[: len(members)] @ members


def _dived(
    relaxed: SurrogateModel, session: Session, guide: Array | None, cutoff: float
) -> SurrogateResult:
    """A dive's decision, unless it reaches the `cutoff`. The model keeps the rows that it gains."""
    first, last = relaxed.first, None

    def relax(lower: Array, upper: Array) -> Result:
        nonlocal last
        model = last.model if last else relaxed
        rounds = int(last is None or model.epigraph is not None)
        last = model.within(lower, upper).solve_with_cuts(session, rounds=rounds)
        return last.result

    x, result = None, None
    for result in itertools.islice(dive(first, relax, relaxed.bounds, guide), _DIVE_STEPS):
        if result.x is None or result.objective >= cutoff:
            break
        if not len(fractional_columns(first, result.x[: first.size])):
            x = first.snapped(result.x[: first.size])
            break
    assert last is not None
    return SurrogateResult(last.model.within(*relaxed.bounds), x, result or last.result)


def _descents(starts: list[Rated], steps: int, patience: int = 1) -> list[Rated]:
    """Local search from each start in turn, until the `steps` are spent or it leads nowhere."""
    found, idle = [], 0
    for start in starts:
        if steps <= 0 or idle == patience or not ranks_moves(start.objective.problem):
            break
        x, taken = start.objective.descended(start.x, steps)
        found.append(replace(start, x=x, value=start.objective.value(x)))
        steps, idle = steps - taken, idle + 1 if x is start.x else 0
    return found
