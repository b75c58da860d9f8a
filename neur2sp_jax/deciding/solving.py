"""`solve`: a decision for a scenario set; checked, improved or proved on request. Loads no JAX."""

import functools
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import Deadline, Stopwatch, require_seconds
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.deciding.improving import SolveState, improved, verified
from neur2sp_jax.deciding.instance import as_fitted, read_instance
from neur2sp_jax.deciding.results.solution import Solution, make_solution
from neur2sp_jax.deciding.selection.choice import first_choice
from neur2sp_jax.deciding.selection.verification import surer
from neur2sp_jax.deciding.with_state import PeriodRequest, solve_period
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES
from neur2sp_jax.embedding.surrogate.domain import TrustRegion
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.embedding.surrogate.quality import (
    CHANGED,
    UNMEASURED,
    FitWarning,
    Quality,
    drifted,
    limits_of,
)
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.minimise.model import SURROGATE_GAP
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem, as_risk
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, Evaluator, open_evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions

CERTIFY_SECONDS = 600.0
SURROGATE_SECONDS = 120.0
MAX_CANDIDATES = 1000
_RESCUE_SECONDS = 60.0
_PROOF_SHARE = 0.15  # Of a search's time.
_STARTS = 8  # Without `verify`, a search first races so many candidates,
_STARTS_SHARE = 0.2  # in this share of its time.
_BRIEF_SECONDS, _BRIEF_SHARE = 2.0, 0.9  # A brief one gains more from the network than from cuts.


def solve(
    problem: TwoStageProblem,
    surrogate: Surrogate | PathLike | None,
    scenarios: Any = None,
    *,
    known: Any = None,
    verify: int = 0,
    improve: float | None = None,
    patient: bool = True,
    certify: bool = False,
    risk: CVaR | None = None,
    first_costs: Any = None,
    ignore: Any = (),
    time_limit: float | None = None,
    solver: str = "auto",
    workers: WorkerSpec = None,
    seed: int = 0,
    domain: bool = True,
    pieces: int = DEFAULT_PIECES,
    gurobi_preset: str = "default",
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Solution:
    """Find a first-stage decision. `verify`, `improve` and `certify` spend time on a better one.

    Without them there is no true cost. With a `state`, the decision also heeds the surrogate's
    cost-to-go, which is in no true cost.

    Args:
        surrogate: A `Surrogate` or its path. `improve` and `certify` work with `None`.
        scenarios: A `ScenarioSet`, an array, a data frame, or what `load_scenarios` takes. The
            default is the problem's own scenarios, or else a sample of 100.
        known: Today's values, if the problem has `known` columns: a mapping, or one row of a
            table. Without `scenarios`, those then come from the history.
        verify: Evaluate this many candidates on the true recourse, and return the best.
        improve: Search on the true recourse for at most this many seconds, or until proved.
        patient: `False` lets that search end early once it stalls.
        certify: Also prove a bound on the optimum, and improve the decision on the way.
        risk: A `CVaR` to optimise in place of the problem's own, which is usually the mean.
        first_costs: New first-stage costs by name, as a mapping or a file. No new fit is needed.
        ignore: Columns of the tables that are not random values.
        time_limit: Seconds for the whole call. Without it the surrogate's model gets 120, and
            certifying 600.
        workers: A number of processes, a Dask client or its address. The default is every core.
        domain: Whether to keep the decision in the domain that is stored with the surrogate.
        pieces: About how many linear pieces each neuron keeps when the scenarios are aggregated.
        gurobi_preset: `paper` solves the surrogate model with the paper's parameters.
        work_limit: The work limit, roughly in seconds, of each recourse MIP behind a true cost.
        workdir: Where to write a recourse problem that cannot be solved.
    """
    _check(surrogate or problem.state or None, verify, improve, certify, time_limit, seed)
    if certify:
        problem.require_matrices("A proof by `certify`")
    watch, deadline, risk = Stopwatch(), Deadline.after(time_limit), as_risk(risk, problem.risk)
    if surrogate is not None:
        surrogate = surrogate if isinstance(surrogate, Surrogate) else load_surrogate(surrogate)
        problem = as_fitted(problem, surrogate.fingerprint)
        surrogate.require_problem(problem)
    evaluated, fitted = bool(verify or improve or certify), surrogate is not None
    instance = read_instance(
        problem, scenarios, known, first_costs, ignore, workers, evaluated=evaluated, fitted=fitted
    )
    if problem.state:
        effort = {"verify": verify, "improve": improve, "certify": certify, "patient": patient}
        shared: dict[str, Any] = {"solver": solver, "work_limit": work_limit, "workers": workers}
        shared |= {"workdir": workdir, "risk": risk}
        own = dict[str, Any](seed=seed, domain=domain, pieces=pieces, gurobi_preset=gurobi_preset)
        again = functools.partial(solve, time_limit=time_limit, **shared, **own)
        opened, effort = functools.partial(open_evaluator, **shared), effort if evaluated else {}
        request = PeriodRequest(risk, solver, deadline, watch, effort, again, opened)
        return solve_period(instance, surrogate, request)
    costs_changed, limited = _changes(surrogate, problem, instance.problem, first_costs is not None)
    problem, chosen, description = instance.problem, instance.scenarios, instance.description
    choice, state, evaluator = None, SolveState(), None
    if surrogate is not None:
        outside = surrogate.warn_if_outside(chosen)
        with watch("solve"), explaining(problem, chosen):
            choice = first_choice(
                problem,
                surrogate,
                chosen,
                risk=risk,
                domain=domain,
                pieces=pieces,
                options=SolverOptions(solver, SURROGATE_GAP, preset=gurobi_preset),
                deadline=_model_deadline(deadline, time_limit, improve, bool(verify or certify)),
                daily_costs=not costs_changed,
                as_measured=not (costs_changed or limited or (outside and _far(surrogate, chosen))),
            )
        state = SolveState.of(choice, outside, checked=evaluated)
    if evaluated:
        with (
            explaining(problem, chosen),
            open_evaluator(problem, solver, work_limit, workers, workdir, risk) as evaluator,
        ):
            if choice and verify:
                timed = replace(evaluator, deadline=deadline)
                state = verified(state, timed, choice, chosen, verify, seed, watch)
            goals = _goals(deadline, time_limit, improve, patient, certify)
            if choice and improve and not verify:
                share = max(_STARTS_SHARE * improve, min(_BRIEF_SHARE * improve, _BRIEF_SECONDS))
                timed, soon = replace(evaluator, deadline=deadline), deadline.within(share)
                state = verified(state, timed, choice, chosen, _STARTS, seed, watch, soon)
            if state.best is None and not goals:  # Verifying gave no true cost, yet one is due.
                goals = [Goal(deadline.within(_RESCUE_SECONDS), patient=False)]
            if goals:
                with watch("certify" if certify else "improve"):
                    state = _searched(state, evaluator, chosen, goals, seed, watch)
    predicted = None if choice is None or state.x is None else choice.predicted(state.x)
    excess, doubts = None, tuple[str, ...]()
    if choice and state.best is None:
        excess, doubts = _measured(surrogate, risk, domain)
        if excess and (costs_changed or limited):
            excess, doubts = None, (*doubts, CHANGED)
        elif choice.notes:  # They say why this decision is unlike those that were measured.
            excess = None
    return make_solution(
        problem,
        chosen,
        status="time_limit" if deadline.passed and state.status == "feasible" else state.status,
        description=description,
        evaluator=evaluator,
        evaluation=state.best,
        x=state.x,
        bound=state.bound,
        risk=risk,
        found_by=state.found_by,
        predicted_objective=None if predicted is None else problem.objective(float(predicted)),
        expected_excess=excess,
        pooling_error=choice.pooling_error if choice else None,
        candidates=state.candidates,
        history=state.history,
        notes=(*instance.notes, *state.notes, *doubts),
        solver=solver_names(state.solvers),
        seconds=watch.read(),
    )


def _searched(
    start: SolveState,
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    goals: list[Goal],
    seed: int,
    watch: Stopwatch,
) -> SolveState:
    """If stopped solves blur the start's cost, time is kept to prove that the search beat it."""
    holder, end = start.best, goals[-1].deadline
    if holder is None or not holder.outcomes.limited.any() or goals[-1].proving:
        return improved(start, evaluator, scenarios, goals, seed, watch.read()["total"])
    sooner = [replace(goals[-1], deadline=end.within((1 - _PROOF_SHARE) * end.left))]
    state = improved(start, evaluator, scenarios, sooner, seed, watch.read()["total"])
    if state.best is None or state.status == "optimal":
        return state
    late = replace(evaluator, deadline=Deadline(0) if state.status == "interrupted" else end)
    best, notes = surer(late, scenarios, holder, state.best)
    found_by = state.found_by if best is state.best else start.found_by
    return replace(state, x=best.x, best=best, found_by=found_by, notes=state.notes + notes)


def _changes(
    surrogate: Any, usual: TwoStageProblem, today: TwoStageProblem, new_costs: bool
) -> tuple[bool, bool]:
    """Whether the first stage's linear costs differ from the fit's, and whether the rest does."""
    if surrogate is None or surrogate.first_cost is None:
        return False, False
    first = usual._usual_first or usual.first  # The command line hands over today's problem.
    costs = today.first_cost if new_costs else usual.sign * first.cost
    costs_changed = drifted(surrogate.first_cost, costs, today.first_cost)
    fitted, old = surrogate.first_limits, surrogate.domain
    if fitted is None and isinstance(old, TrustRegion):  # Older files have rows, but no bounds.
        fitted = limits_of(old.stage((first.lower, first.upper)))
    return costs_changed, fitted is not None and drifted(
        fitted, *map(limits_of, (first, today.first))
    )


def _far(surrogate: Any, scenarios: ScenarioSet) -> bool:
    """Whether more than a few outliers, which calibration meets too, lie outside the range."""
    seen, (low, high) = surrogate.scenario_range, np.quantile(scenarios.values, (0.1, 0.9), axis=0)
    return bool((low < seen.lower[:-1]).any() or (high > seen.upper[:-1]).any())


def _measured(
    surrogate: Any, risk: CVaR, domain: bool
) -> tuple[Mapping[str, float] | None, tuple[str, ...]]:
    """What the fit measured of decisions without a true cost, and any reason to doubt this one."""
    quality = Quality.stored(surrogate.info)
    if quality is None:
        return None, (UNMEASURED,)
    if quality.warning:
        warnings.warn(quality.warning, FitWarning, stacklevel=3)
        return quality.expected_excess, (quality.warning,)
    changes = {"a CVaR": not risk.neutral, "`domain=False`": not domain}
    listed = " or ".join(name for name, changed in changes.items() if changed)
    note = f"The expected excess was not measured with {listed}, so it may be larger here."
    return quality.expected_excess, (note,) if listed else ()


def _check(
    surrogate: Any, verify: Any, improve: Any, certify: bool, time_limit: Any, seed: Any
) -> None:
    require_seconds(time_limit)
    require_seconds(improve, "improve")
    if improve is True:
        raise InputError("`improve` is True; give a number of seconds, such as 60.")
    if not (isinstance(verify, numbers.Integral) and 0 <= int(verify) <= MAX_CANDIDATES):
        raise InputError(f"`verify` is {verify}; give from 0 to {MAX_CANDIDATES} candidates.")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise InputError(f"`seed` is {seed!r}; give an integer, 0 or more.")
    if surrogate is None and not (certify or improve):
        raise InputError(
            "There is no surrogate. Fit one first, or use `improve` or `certify` without one."
        )


def _goals(
    deadline: Deadline,
    time_limit: float | None,
    improve: float | None,
    patient: bool,
    certify: bool,
) -> list[Goal]:
    goals = [Goal(deadline.within(improve), patient=patient)] if improve else []
    if certify:
        usual = Deadline.after(CERTIFY_SECONDS + (improve or 0))
        goals.append(Goal(usual if time_limit is None else deadline, proving=True))
    return goals


def _model_deadline(
    deadline: Deadline, time_limit: float | None, improve: float | None, more: bool
) -> Deadline:
    """The surrogate's model leaves time for whatever follows it."""
    if time_limit is not None and not (more or improve):
        return deadline
    seconds = min(SURROGATE_SECONDS, deadline.left / 2, improve / 10 if improve else np.inf)
    return Deadline.after(max(seconds, 1.0))
