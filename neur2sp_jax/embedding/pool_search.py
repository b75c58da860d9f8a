"""Integer decisions from a wide ICNN without branching: dives and local search, near the pool."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding import trust
from neur2sp_jax.embedding.diving import dive
from neur2sp_jax.embedding.domain import TrustRegion
from neur2sp_jax.embedding.formulation import pools
from neur2sp_jax.embedding.local_search import Landscape
from neur2sp_jax.embedding.optimising import Attempt, Question, SurrogateModel
from neur2sp_jax.embedding.region import Region
from neur2sp_jax.solvers import Session, SolverOptions

_ROOT_ROUNDS, _HELD_ROUNDS = 10, 8  # Of cuts on the relaxation, and with the integers held.
_PATTERNS = 3  # Members whose integers are held while the other variables are optimised.
_STEPS, _STEPS_A_START = 16, 6  # Of local search.
_STARTS = 8
_TAIL_CONTEXTS = 1000


@dataclass(frozen=True, eq=False)
class Rated:
    """A feasible decision, and its predicted total with the trust region's penalty."""

    x: Array
    value: float
    landscape: Landscape


def search_near_pool(
    model: SurrogateModel, region: Region, members: Array, best: Array, session: Session
) -> tuple[Attempt, list[Rated]]:
    """The last solve, and distinct decisions, the best first.

    `members` are allowed and ranked. If the `best` rated member is not allowed, a dive repairs it.
    """
    question, first = model.question, model.first
    rough = question
    if question.needs_tangents and len(members):
        rough = replace(question, predictor=question.predictor.thinned(members[0], _TAIL_CONTEXTS))
    attempt = replace(model.relaxed(), question=rough).settle(session, tangents=_ROOT_ROUNDS)
    attempts = [dive(attempt.model, session)]
    guides = np.unique(np.vstack([best, members[:1]]), axis=0)
    attempts += [dive(attempts[0].model, session, guide) for guide in guides]
    attempt, points = attempts[-1], [a.x for a in attempts if a.x is not None]
    if (question.predictor.network.reads & ~first.integer).any():
        for x in _patterns(np.vstack([*points, members]), first.integer)[: len(points) + _PATTERNS]:
            held = attempt.model.holding(x).settle(session, tangents=_HELD_ROUNDS)
            attempt = replace(held, model=held.model.within(*model.bounds))
            points += [] if held.x is None else [first.snapped(held.x)]
    found = [rate(rough, region, x, session.options) for x in (*members[:_STARTS], *points)]
    found.sort(key=lambda one: one.value)
    if ranks_moves(question):
        found += _descents(found)
    found.sort(key=lambda one: one.value)
    distinct = {one.x.tobytes(): one for one in reversed(found)}
    ranked = sorted(distinct.values(), key=lambda one: one.value)
    return replace(attempt, model=replace(attempt.model, question=question)), ranked


def ranks_moves(question: Question) -> bool:
    """Whether a local search on the network has integer variables to move."""
    network = question.predictor.network
    return pools(network) and bool(network.reads[question.first.integer].any())


def rate(question: Question, region: Region, x: Array, options: SolverOptions) -> Rated:
    """`x` with the landscape around it."""
    prices, centre = np.zeros(len(x)), x
    if isinstance(region.hull, TrustRegion):
        prices, centre = region.hull.prices, trust.nearest(region.hull, x, options)
    landscape = Landscape(question, region.bounds, prices, centre)
    return Rated(x, landscape.value(x), landscape)


def _descents(starts: list[Rated]) -> list[Rated]:
    found, left = [], _STEPS
    for start in starts:
        if left <= 0:
            break
        x, taken = start.landscape.descended(start.x, min(left, _STEPS_A_START))
        found.append(replace(start, x=x, value=start.landscape.value(x)))
        left -= taken
    return found


def _patterns(points: Array, integer: Array) -> Array:
    """The first point with each value of the integer variables."""
    return points[np.sort(np.unique(points[:, integer], axis=0, return_index=True)[1])]
