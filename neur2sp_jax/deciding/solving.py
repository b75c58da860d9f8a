"""`solve`: a decision for a scenario set, checked and certified on request. Loads no JAX."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from neur2sp_jax.clock import Deadline, Stopwatch, require_seconds
from neur2sp_jax.deciding.choice import first_choice
from neur2sp_jax.deciding.solution import Solution, describe
from neur2sp_jax.deciding.verification import verify_choice
from neur2sp_jax.embedding.optimising import SURROGATE_GAP
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.embedding.surrogate import Surrogate, load_surrogate
from neur2sp_jax.errors import InputError, RecourseError
from neur2sp_jax.exact import lshaped
from neur2sp_jax.exact.extensive import require_first_stage
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.problem import NEUTRAL, TwoStageProblem
from neur2sp_jax.recourse.evaluation import (
    EVALUATION_WORK,
    open_evaluator,
)
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions
from neur2sp_jax.storage import PathLike

CERTIFY_SECONDS = 600.0
SURROGATE_SECONDS = 120.0
MAX_CANDIDATES = 1000

_log = logging.getLogger(__name__)


def solve(
    problem: TwoStageProblem,
    surrogate: Surrogate | PathLike | None,
    scenarios: Any = None,
    *,
    verify: int = 0,
    certify: bool = False,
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
    """Find a first-stage decision. Without `verify` or `certify`, no recourse problem is solved.

    Args:
        surrogate: A `Surrogate` or its path. `None` certifies from an arbitrary feasible start.
        scenarios: A `ScenarioSet`, an array, a data frame, or what `load_scenarios` takes. The
            default is the problem's own scenarios, or else a sample of 100.
        verify: Race this many candidates on the true recourse, and return the best.
        certify: Also prove a bound on the optimum, and improve the decision on the way.
        time_limit: Seconds for certifying (default 600), or else for the surrogate model (120).
        workers: A number of processes, a Dask client or its address. The default is every core.
        domain: Whether to keep continuous decisions in the surrogate's stored domain.
        pieces: Rows per neuron under scenario pooling.
        gurobi_preset: `paper` solves the surrogate model with the paper's parameters.
        work_limit: The limit on each recourse MIP behind a true cost; roughly seconds.
        workdir: Where to write a recourse problem that cannot be solved.
    """
    if not 0 <= verify <= MAX_CANDIDATES:
        raise InputError(f"verify is {verify}; give a number of candidates up to {MAX_CANDIDATES}.")
    if surrogate is None and not certify:
        raise InputError("There is no surrogate. Fit one first, or certify without one.")
    require_seconds(time_limit)
    watch, rng = Stopwatch(), np.random.default_rng(seed)
    chosen, description = resolve_scenarios(problem, scenarios)
    options = SolverOptions(solver, SURROGATE_GAP, preset=gurobi_preset)
    fields: dict[str, Any] = {"status": "feasible", "scenarios": description, "notes": ()}
    choice, best, bound, solvers = None, None, None, frozenset[str]()
    if surrogate is not None:
        surrogate = surrogate if isinstance(surrogate, Surrogate) else load_surrogate(surrogate)
        surrogate.require_problem(problem)
        fields["notes"] += surrogate.warn_if_outside(chosen)
        seconds = SURROGATE_SECONDS if certify or time_limit is None else time_limit
        with watch("solve"):
            choice = first_choice(
                problem,
                surrogate,
                chosen,
                risk=NEUTRAL,
                domain=domain,
                pieces=pieces,
                options=options,
                deadline=Deadline.after(seconds),
            )
        fields |= {"x": choice.x, "pooling_error": choice.pooling_error}
        fields["status"] = "time_limit" if choice.stopped else "feasible"
        fields["notes"] += choice.notes + (() if verify or certify else choice.caveats)
        solvers |= {choice.solver}
    if verify or certify:
        with open_evaluator(problem, solver, work_limit, workers, workdir) as evaluator:
            if choice and verify:
                with watch("verify"), _tolerating_infeasible_recourse(certify):
                    verdict = verify_choice(evaluator, choice, chosen, verify, rng, watch)
                    best, fields["candidates"] = verdict.best, verdict.candidates
                    solvers |= best.outcomes.solvers if best else set()
                    fields["notes"] += verdict.notes
            if certify:
                x = choice.x if choice else require_first_stage(problem, options)
                with watch("certify"):
                    limit = CERTIFY_SECONDS if time_limit is None else time_limit
                    proof = lshaped.certify(evaluator, chosen, best or x, limit)
                best, bound, solvers = proof.best, proof.bound, solvers | proof.solvers
                fields |= _proof_fields(problem, proof, fields["notes"])
    fields |= describe(problem, best, bound)
    if choice and fields["x"] is not None:
        fields["predicted_objective"] = problem.objective(float(choice.predicted(fields["x"])))
    return Solution(**fields, solver=solver_names(solvers), seconds=watch.read())


@contextlib.contextmanager
def _tolerating_infeasible_recourse(tolerate: bool) -> Iterator[None]:
    try:
        yield
    except RecourseError as error:
        if not tolerate:
            raise
        _log.warning("%s Certifying goes on, with feasibility cuts.", error)


def _proof_fields(
    problem: TwoStageProblem, proof: lshaped.Certificate, notes: tuple[str, ...]
) -> dict[str, Any]:
    if proof.status != "optimal" and not lshaped.can_prove(problem):
        notes += (
            "The bound comes from the recourse's LP relaxation. With integer recourse and a first "
            "stage that is not binary, the gap may stay open even at an optimal decision.",
        )
    if proof.best is None:
        notes += ("The search ended before it had evaluated a decision that has a recourse.",)
    history = tuple(
        {
            "seconds": seconds,
            "bound": problem.objective(bound),
            "objective": problem.objective(cost),
        }
        for seconds, bound, cost in proof.history
    )
    return {"status": proof.status, "x": None, "history": history, "notes": notes}
