"""The decision that a surrogate rates best, found within a small and reproducible effort."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import NEVER, Deadline
from neur2sp_jax.embedding.diving import dive
from neur2sp_jax.embedding.optimising import Attempt, Question, SurrogateModel
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.embedding.prediction import Predictor
from neur2sp_jax.embedding.region import Region, is_large, regions, repriced
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.solvers import Result, Session, SolverOptions, Status

BRANCH_WORK = 0.3
"""The work limit on branching where a dive and a pool can stand in for it; roughly seconds."""

_DIVE_COARSENING = 3  # A dive solves dozens of LPs, and its rounding errs more than pooling does.
_RATED = 4  # Pool members that are rated on every scenario.
_FOCUS_ROUNDS, _FOCUS_STEPS, _FOCUS_CONTEXTS = 2, 6, 1000


@dataclass(frozen=True, eq=False)
class Decision:
    """What a search of a surrogate found.

    Attributes:
        x: The decision, or `None` with the reason in `result`.
        found_by: `surrogate`, or `pool` for a member that the network rated better.
        model, region, session: What was solved, where, and the solver that still holds it.
        displaced: Whether a narrower region held no feasible decision.
        dived: Whether the model is one to dive in, as branching on it is slow.
        pool: After a dive, the members that are allowed here, the best rated first.
    """

    x: Array | None
    found_by: str
    result: Result
    model: SurrogateModel
    region: Region
    session: Session
    displaced: bool
    dived: bool
    pool: Array


def decide(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    options: SolverOptions,
    *,
    risk: CVaR = NEUTRAL,
    domain: bool = True,
    pieces: int = DEFAULT_PIECES,
    deadline: Deadline = NEVER,
) -> Decision:
    """Optimise the surrogate in the narrowest region that holds a feasible decision."""
    network, plain = surrogate.network, options.preset == "paper"
    predictor = Predictor(network, *network.contexts(scenarios), risk)
    cuts = surrogate.feasibility if surrogate.feasibility and surrogate.feasibility.count else None
    pool = np.zeros((0, problem.first.size)) if surrogate.pool is None else surrogate.pool
    diving = _dives(problem.first, surrogate) and not plain
    pieces = -(-pieces // _DIVE_COARSENING) if diving and risk.neutral else pieces
    question = Question(problem, scenarios, predictor, pieces, cuts, plain)
    limited = replace(options, work_limit=options.work_limit or BRANCH_WORK)
    branching = limited if len(pool) and network.kind == "icnn" and not plain else options
    session, choices = Session(limited), regions(problem.first, surrogate, domain)
    fitted_cost = surrogate.first_cost if surrogate.repriced(problem) else None
    members = rated(question, pool if diving else pool[:0])
    for region in choices:
        displaced = region is not choices[0]
        if region is not choices[-1] and fitted_cost is not None:
            region = repriced(question, region, fitted_cost, options)
        model = _focused(question, region, pool, session)
        if diving:
            attempt = _dived(model, session, members)
        if not diving or (attempt.x is None and not len(members)):
            attempt = _branched(model, branching, deadline)
        if attempt.x is not None or len(members) or attempt.result.status != Status.INFEASIBLE:
            break
    found, slow = [(attempt.x, "surrogate")], attempt.result.status == Status.LIMIT
    if slow and not diving:
        members = rated(question, pool)
        found += [(_dived(model, session, members).x, "surrogate")] if model.convex else []
    x, found_by = _best(question, [(member, "pool") for member in members[:1]] + found)
    dived = diving or (slow and model.convex and not deadline.passed)
    return Decision(
        x, found_by, attempt.result, attempt.model, region, session, displaced, dived, members
    )


def _dives(first: Stage, surrogate: Surrogate) -> bool:
    """Whether to dive at once. A pool marks a wide network, on which even a few integers take a
    second to branch. Only a small binary first stage repays that, with its exact next best."""
    if surrogate.pool is None or surrogate.network.kind != "icnn" or not first.integer.any():
        return False
    return is_large(first, surrogate) or not first.binary.all()


def _best(question: Question, found: list[tuple[Array | None, str]]) -> tuple[Array | None, str]:
    """The best rated of some decisions, with its origin. A lone one needs no rating."""
    known = [(question.problem.first.snapped(x), origin) for x, origin in found if x is not None]
    if len(known) > 1:
        return min(known, key=lambda pair: float(question.predicted(pair[0])))
    return known[0] if known else (None, "surrogate")


def rated(question: Question, decisions: Array) -> Array:
    """Those of `decisions` that are allowed, the best rated first."""
    decisions = decisions[question.problem.first.feasible(decisions)]
    if not len(decisions):
        return decisions
    rough = replace(question, predictor=question.predictor.thinned(decisions.mean(axis=0)))
    ranked = decisions[np.argsort(rough.predicted(decisions), kind="stable")]
    if question.cuts is not None:
        ranked = ranked[question.cuts.admits(ranked, question.scenarios)]
    best = ranked[:_RATED]
    return np.vstack([best[np.argsort(question.predicted(best), kind="stable")], ranked[_RATED:]])


def _focused(question: Question, region: Region, pool: Array, session: Session) -> SurrogateModel:
    """The model. A pooled tail measure gets the weights that hold near the relaxation's optimum."""
    if not question.needs_tangents:
        return SurrogateModel.of(question, region.bounds, region.hull)
    centre = pool.mean(axis=0) if len(pool) else np.zeros(len(region.lower))
    near = [np.clip(centre, *region.bounds)]
    rough = replace(question, predictor=question.predictor.thinned(near[0], _FOCUS_CONTEXTS))
    for _ in range(_FOCUS_ROUNDS):
        relaxed = SurrogateModel.of(rough, region.bounds, region.hull, np.array(near)).relaxed()
        for _ in range(_FOCUS_STEPS):
            attempt = relaxed.settle(session, tangents=1)
            if attempt.x is None or np.array_equal(attempt.x, near[-1]):
                break
            relaxed = attempt.model
            near.append(attempt.x)
    return SurrogateModel.of(question, region.bounds, region.hull, np.array(near[-_FOCUS_STEPS:]))


def _dived(model: SurrogateModel, session: Session, members: Array) -> Attempt:
    """The better of a free dive and one towards the best of the pool's `members`."""
    question, rough = model.question, model.question
    if question.needs_tangents and len(members):
        rough = replace(question, predictor=question.predictor.thinned(members[0], _FOCUS_CONTEXTS))
    attempts = [dive(replace(model.relaxed(), question=rough), session)]
    attempts += [dive(attempts[0].model, session, guide) for guide in members[:1]]
    best = min(attempts, key=lambda a: np.inf if a.x is None else float(rough.predicted(a.x)))
    return replace(best, model=replace(attempts[-1].model, question=question))


def _branched(model: SurrogateModel, options: SolverOptions, deadline: Deadline) -> Attempt:
    """Solve outright. Continuous variables get their further tangents with the integers fixed."""
    first, session = model.first, model.session(options)
    if first.integer.all() or not model.question.needs_tangents:
        return model.settle(session, deadline)
    attempt = model.settle(session, deadline, tangents=1)
    if attempt.x is None:
        return attempt
    bounds = (np.where(first.integer, np.round(attempt.x), side) for side in model.bounds)
    closer = attempt.model.within(*bounds).relaxed().settle(session, deadline, 2 * _FOCUS_STEPS)
    done = closer.x is not None and attempt.result.status == Status.OPTIMAL
    return replace(attempt, x=closer.x, result=closer.result) if done else attempt
