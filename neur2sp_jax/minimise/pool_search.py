"""Integer decisions from a wide ICNN without branching: dives and local search, near the pool."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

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
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, solve_model
from neur2sp_jax.solvers.diving import dive, fractional_columns

_ROOT_ROUNDS, _HELD_ROUNDS = 5, 8  # Of cuts on the relaxation, and with the integers held.
_PATTERNS = 3  # Members whose integers are held while the other variables are optimised.
_STEPS, _STEPS_A_START = 11, 4  # Of local search.
_STARTS, _IDLE_STARTS = 8, 3
_HOPE = 0.005  # A dive ends this far above the best so far, which local search would not make up.
_TAIL_CONTEXTS, _DIVE_STEPS = 1000, 60


@dataclass(frozen=True, eq=False)
class Rated:
    """A feasible decision, and its predicted total with the trust region's penalty."""

    x: Array
    value: float
    objective: PenalisedObjective


def search_near_pool(
    model: SurrogateModel, region: Region, members: Array, best: Array, session: Session
) -> tuple[SurrogateResult, list[Rated]]:
    """The last solve, and distinct decisions, the best first.

    `members` are allowed and ranked. If the `best` rated member is not allowed, a dive repairs it.
    """
    problem, first = model.problem, model.first
    rough = problem
    if problem.needs_cuts and len(members):
        rough = replace(problem, predictor=problem.predictor.thinned(members[0], _TAIL_CONTEXTS))

    def rated(points: Iterable[Array]) -> list[Rated]:
        found = (rate(rough, region, x, session.options) for x in points)
        return sorted(found, key=lambda one: one.value)

    found = rated(members[:_STARTS])
    found += _descents(found, _STEPS)
    size = problem.size(found[0].x) if found else 0.0
    cutoff = min((one.value for one in found), default=np.inf) + _HOPE * size
    relaxed, points = replace(model.relaxed(), problem=rough), []
    solved = relaxed.solve_with_cuts(session, rounds=_ROOT_ROUNDS)
    broken = not (len(members) and np.array_equal(best, members[0]))
    for guide in (None, best) if broken or not ranks_moves(problem) else (None,):
        solved = _dived(solved.model, session, guide, cutoff)
        points += [] if solved.x is None else [solved.x]
    if (problem.predictor.network.reads & ~first.integer).any():
        known = np.vstack([*points, members])
        for x in known[distinct(known[:, first.integer])[: len(points) + _PATTERNS]]:
            held = solved.model.holding(x).solve_with_cuts(session, NEVER, _HELD_ROUNDS, cutoff)
            solved = replace(held, model=held.model.within(*model.bounds))
            points += [] if held.x is None else [first.snapped(held.x)]
    dived = rated(points)
    found += dived + _descents([one for one in dived[:1] if one.value < cutoff], _STEPS_A_START)
    return replace(solved, model=replace(solved.model, problem=problem)), _best_first(found)


def search_briefly(
    problem: SurrogateProblem, region: Region, members: Array, effort: Effort, session: Session
) -> list[Rated]:
    """Distinct decisions, the best first, from the allowed and ranked `members`."""
    first, options = problem.first, session.options
    others = members[: effort.others] if effort.others else None
    found = [rate(problem, region, x, options, others) for x in members[: effort.starts]]
    found = _best_first(found + _descents(found, effort.steps))
    best, alike = found[0].x, np.vstack([found[0].x, members[: effort.members - 1]])
    settled = first.integer & (alike == best).all(axis=0)
    if not effort.members or not (problem.predictor.network.reads & ~settled).any():
        return found
    bounds, hull = tuple(np.where(settled, best, side) for side in region.bounds), region.hull
    if isinstance(hull, TrustRegion):
        hull = replace(hull.unboxed(), prices=hull.prices * ~settled) if effort.hull else None
    near = np.vstack([best, members[: effort.near]])[::-1]
    model = SurrogateModel.of(replace(problem, pieces=effort.pieces), bounds, hull, near).relaxed()
    solved = model.solve_with_cuts(session, rounds=effort.rounds)
    if solved.x is not None and len(fractional_columns(first, solved.x)):
        solved = _dived(solved.model, session, best if effort.guided else None, np.inf)
        if solved.x is not None and (problem.predictor.network.reads & ~first.integer).any():
            solved = solved.model.holding(solved.x).solve_with_cuts(session, rounds=effort.rounds)
    if solved.x is None:
        return found
    return _best_first([*found, rate(problem, region, first.snapped(solved.x), options)])


def _best_first(found: list[Rated]) -> list[Rated]:
    once = {one.x.tobytes(): one for one in sorted(found, key=lambda one: -one.value)}
    return sorted(once.values(), key=lambda one: one.value)


def ranks_moves(problem: SurrogateProblem) -> bool:
    """Whether a local search on the network has integer variables to move."""
    network = problem.predictor.network
    return aggregates(network) and bool(network.reads[problem.first.integer].any())


def rate(
    problem: SurrogateProblem,
    region: Region,
    x: Array,
    options: SolverOptions,
    others: Array | None = None,
) -> Rated:
    """`x` with the objective around it."""
    prices, centre = np.zeros(len(x)), x
    if isinstance(region.hull, TrustRegion):
        prices, centre = region.hull.prices, nearest(region.hull, x, options)
    objective = PenalisedObjective(problem, region.bounds, prices, centre, others)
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


def _descents(starts: list[Rated], steps: int) -> list[Rated]:
    """Local search from each start in turn, until the `steps` are spent or it leads nowhere."""
    found, idle = [], 0
    for start in starts:
        if steps <= 0 or idle == _IDLE_STARTS or not ranks_moves(start.objective.problem):
            break
        x, taken = start.objective.descended(start.x, min(steps, _STEPS_A_START))
        found.append(replace(start, x=x, value=start.objective.value(x)))
        steps, idle = steps - taken, idle + 1 if x is start.x else 0
    return found
