"""The decision that a surrogate rates best, found within a small and reproducible effort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.embedding.formulations import trust_region
from neur2sp_jax.embedding.formulations.aggregated import aggregates
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.effort import THOROUGH, Effort, effort_of
from neur2sp_jax.minimise.evolved import evolved
from neur2sp_jax.minimise.model import (
    SURROGATE_GAP,
    SurrogateModel,
    SurrogateProblem,
    SurrogateResult,
    affordable,
    distinct,
)
from neur2sp_jax.minimise.pool_search import Rated, ranks_moves, search_near_pool
from neur2sp_jax.minimise.region import Region, opened, regions
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.solvers import Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.licence import choose_solver

BRANCH_WORK = 0.3
"""The work limit on branching where something else can stand in for it; roughly seconds."""

_DIVE_COARSENING = 3  # A dive solves dozens of LPs, and its rounding errs more than the pieces do.
_FIT_WORK = 2.0
_FIRST_CUTS = 4  # Members at which a model is exact from the start.
_FOCUS_ROUNDS, _FOCUS_STEPS, _FOCUS_CONTEXTS = 2, 6, 1000


@dataclass(frozen=True, eq=False)
class Decision:
    """What a search of a surrogate found.

    Attributes:
        x: The decision, or `None` with the reason in `result`.
        found_by: `surrogate`, or `pool` for a member that nothing bettered.
        problem, reduced: What was asked, and the same with as many scenarios as were affordable.
        region, session: Where it was solved, and the solver that did so.
        displaced: Whether a narrower region held no feasible decision.
        dived: Whether the model is one to dive in, as branching on it is slow.
        pool: The members that are allowed here, the best rated first.
        rivals: The other decisions that dives and local search ended at, the best rated first.
        solved: The model of the entire region, if one was built.
        deeper: After a brief search, the call that searches thoroughly.
    """

    x: Array | None
    found_by: str
    result: Result
    problem: SurrogateProblem
    reduced: SurrogateProblem
    region: Region
    session: Session
    displaced: bool
    dived: bool
    pool: Array
    rivals: Array
    solved: SurrogateModel | None = None
    deeper: "Callable[[Deadline], Decision] | None" = None

    @cached_property
    def model(self) -> SurrogateModel:
        """The model of the entire region."""
        return self.solved or _focused(self.reduced, self.region, self.pool, self.session)

    @property
    def searchable(self) -> bool:
        """Whether the network can rank a decision's neighbours for a local search."""
        return self.dived and ranks_moves(self.problem)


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
    effort: Effort = THOROUGH,
) -> Decision:
    """Optimise the surrogate, in the narrowest region that holds a feasible decision."""
    first, cost, plain = problem.first, problem.first_cost, options.preset == "paper"
    cuts = surrogate.feasibility if surrogate.feasibility and surrogate.feasibility.count else None
    predictor = Predictor.of(surrogate.network, scenarios, risk)
    asked = SurrogateProblem(first, cost, scenarios, predictor, pieces, cuts, plain)
    pool = np.zeros((0, first.size)) if surrogate.pool is None else surrogate.pool
    within = trust_region.usual_domain(surrogate, predictor, first, cost) if domain else None
    fitted_cost = surrogate.first_cost if surrogate.repriced(problem) else None
    if predictor.network.kind == "relu" and len(pool) and not problem.recourse.has_matrices:
        rough = replace(asked, predictor=predictor.thinned(pool[0], 1))
        found = optimum(rough, pool, within, options, fitted_cost, deadline)
        known = np.vstack([*([] if found.x is None else [found.x]), found.pool])
        x = evolved(asked, found.region.bounds, known, options.solver) if len(known) else None
        return replace(found, x=x, found_by="surrogate", problem=asked)
    return optimum(asked, pool, within, options, fitted_cost, deadline, effort)


def optimum(
    asked: SurrogateProblem,
    pool: Array,
    domain: Domain | None,
    options: SolverOptions,
    fitted_cost: Array | None = None,
    deadline: Deadline = NEVER,
    effort: Effort = THOROUGH,
) -> Decision:
    """Minimise what is `asked`. A box opens as far as a change from `fitted_cost` pays for."""
    first, predictor, problem = asked.first, asked.predictor, asked
    deeper = partial(optimum, asked, pool, domain, options, fitted_cost)
    diving = len(pool) > 0 and predictor.network.kind == "icnn" and not asked.plain
    diving = bool(diving and first.integer.any())
    if diving and predictor.risk.neutral:
        problem = replace(problem, pieces=-(-asked.pieces // _DIVE_COARSENING))
    if len(pool) and len(predictor.weights) > predictor.affordable:
        problem = replace(problem, predictor=predictor.thinned(pool[0], predictor.affordable))
    ranked = trust_region.ranked(problem.predictor, asked.first_cost, pool, first.convex_hessian)
    members = first.attained(ranked[problem.allowed(ranked)]) if len(ranked) else ranked
    if not (len(pool) and aggregates(predictor.network) and (len(members) or effort.integers)):
        effort = THOROUGH
    problem = replace(problem, gap=effort.gap)
    if isinstance(domain, TrustRegion) and len(pool):
        prices = effort.caution * domain.prices
        domain = replace(domain, members=_centres(members, ranked), prices=prices)
    limited = replace(options, work_limit=options.work_limit or BRANCH_WORK)
    session, choices, found = Session(limited), regions(first, domain), list[Rated]()
    for region in choices:
        displaced, solved = region is not choices[0], None
        if region is not choices[-1] and fitted_cost is not None:
            region = opened(problem, region, fitted_cost, options)
        model = cache(partial(_focused, problem, region, ranked, session))
        if diving:
            near = members, ranked, effort, model, session
            solved, found = search_near_pool(problem, region, *near)
        if found:
            break
        if diving and effort is not THOROUGH:
            return deeper(deadline)
        solved = _branched(model(), limited if diving else options, deadline, effort.rounds)
        if solved.x is not None or solved.result.status != Status.INFEASIBLE:
            break
    points = [one.x for one in found]
    result = Result(Status.OPTIMAL, choose_solver(options.solver, first.size, first.rows))
    if solved and not found:
        points = [] if solved.x is None else [first.snapped(solved.x)]
        unfinished = solved.result.status == Status.LIMIT or (solved.model.epigraph and domain)
        if len(members) and (unfinished or not points):
            points = sorted([*points, members[0]], key=lambda x: float(problem.predicted(x)))
    stored = bool(points) and (members == points[0]).all(axis=1).any()
    ends = first.attained(np.reshape(points, (-1, first.size)))
    x = ends[0] if points else None
    return Decision(
        x=x,
        found_by="pool" if stored else "surrogate",
        result=solved.result if solved else result,
        problem=asked,
        reduced=problem,
        region=region,
        session=session,
        displaced=displaced,
        dived=diving,
        pool=members,
        rivals=ends[1:],
        solved=solved.model if solved else None,
        deeper=None if effort is THOROUGH else deeper,
    )


def instant(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    options: SolverOptions,
    deadline: Deadline,
    risk: CVaR = NEUTRAL,
    effort: Effort | None = None,
) -> Decision:
    """As `solve` would decide. A fit asks often, so a ReLU network's MIP is cut short."""
    deadline.check()
    fewer = affordable(surrogate.network, scenarios, np.random.default_rng(0))
    limited = SolverOptions(options.solver, SURROGATE_GAP, _FIT_WORK)
    effort = effort or effort_of(surrogate, risk)
    return decide(problem, surrogate, fewer, limited, risk=risk, deadline=deadline, effort=effort)


def _centres(members: Array, ranked: Array) -> Array:
    """The best allowed `members`, then the best of all, as one that breaks a row may be close."""
    most = trust_region.HULL_MEMBERS
    points = np.vstack([members[: most // 2], ranked[:most]])
    return points[distinct(points)[:most]]


def _focused(
    problem: SurrogateProblem, region: Region, pool: Array, session: Session
) -> SurrogateModel:
    """The model. A CVaR held by cuts gets the weights that hold near the relaxation's optimum."""
    starts = pool[:_FIRST_CUTS][::-1] if len(pool) else np.zeros((1, problem.first.size))
    starts = np.clip(starts, *region.bounds)
    if not problem.needs_cuts:
        return SurrogateModel.of(problem, region.bounds, region.hull, starts)
    near = [starts[-1]]
    rough = replace(problem, predictor=problem.predictor.thinned(near[0], _FOCUS_CONTEXTS))
    for _ in range(_FOCUS_ROUNDS):
        relaxed = SurrogateModel.of(rough, region.bounds, region.hull, np.array(near)).relaxed()
        for _ in range(_FOCUS_STEPS):
            solved = relaxed.solve_with_cuts(session, rounds=1)
            if solved.x is None or np.array_equal(solved.x, near[-1]):
                break
            relaxed = solved.model
            near.append(solved.x)
    return SurrogateModel.of(problem, region.bounds, region.hull, np.array(near[-_FOCUS_STEPS:]))


def _branched(
    model: SurrogateModel, options: SolverOptions, deadline: Deadline, rounds: int
) -> SurrogateResult:
    """Solve outright. Continuous variables get their further cuts with the integers fixed."""
    first, session = model.first, model.session(options)
    if first.integer.all() or not first.integer.any() or not model.problem.needs_cuts:
        return model.solve_with_cuts(session, deadline, rounds)
    solved = model.solve_with_cuts(session, deadline, rounds=1)
    if solved.x is None:
        return solved
    closer = solved.model.holding(solved.x).solve_with_cuts(session, deadline, 2 * _FOCUS_STEPS)
    done = closer.x is not None and solved.result.status == Status.OPTIMAL
    return replace(solved, x=closer.x, result=closer.result) if done else solved
