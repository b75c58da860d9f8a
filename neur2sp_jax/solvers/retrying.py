"""What is tried when an answer fails its check, from the cheapest remedy to the most costly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import NOISE, PROOF_GAP
from neur2sp_jax.solvers.licence import NoLicence, NotInstalled, solver_for
from neur2sp_jax.solvers.loaded import Loaded
from neur2sp_jax.solvers.model import Request, Result, SolverOptions, Status
from neur2sp_jax.solvers.numerics.checking import checked, snapped, split
from neur2sp_jax.solvers.numerics.presolve import FixedColumns
from neur2sp_jax.solvers.numerics.scaling import estimate_scaling, unscaled

_BRANCHINGS = 6  # Each one doubles the solves.
_REPAIR_SECONDS = 1.0  # What the repair of a stopped search's incumbent may take past its deadline.


def retried(
    loaded: Loaded, options: SolverOptions, request: Request, answer: Result, depth: int = 0
) -> Result:
    """A result that holds for the loaded model, given the solver's first `answer`.

    If no optimum passes the check, this is the best solution that does, with the status `LIMIT`.
    Without one, the status is `FAILED`, or `LIMIT` if a limit cut the attempts short.
    """
    model, best = loaded.model, Result(Status.FAILED, loaded.solver)
    doubted: tuple[Loaded, Result] | None = None
    for holder, result in _attempts(loaded, options, request, answer):
        sound = checked(model, holder.scaling, result, loaded.mip)
        if sound is None:
            doubted, sound = (holder, result), _repaired(holder, options, request, result)
        elif result.status == Status.INFEASIBLE and best.x is None and doubted:
            # The model lies on the very edge of feasibility if the first answer was that close.
            return _tolerated(*doubted) or result
        elif result.status not in (Status.LIMIT, Status.FAILED) and not _refutes(best, sound):
            return sound
        best = _better(best, sound)
        if _closed(best, options):
            return replace(best, status=Status.OPTIMAL)
        if result.status == Status.LIMIT:
            return replace(best, status=Status.LIMIT)
    if doubted and doubted[1].x is not None and depth < _BRANCHINGS:
        halves = split(model, doubted[0].scaling, doubted[1].x)
        holders = (Loaded(half, loaded.solver, options, doubted[0].scaling) for half in halves)
        strict = replace(request, strict=True, start=None, watch=None)
        parts = [retried(each, options, strict, each.solve(strict), depth + 1) for each in holders]
        if parts and all(part.status in (Status.INFEASIBLE, Status.CUTOFF) for part in parts):
            return best if best.x is not None else parts[0]
        if parts:
            best = _better(best, _joined(parts, request))
    if best.x is None and doubted:
        return _tolerated(*doubted) or best
    return replace(best, status=Status.OPTIMAL) if _closed(best, options) else best


def _tolerated(holder: Loaded, result: Result) -> Result | None:
    """The result, if it only misses limits that are tiny in the model's own units."""
    return checked(holder.model, holder.scaling, result, holder.mip, lenient=True)


def _attempts(
    loaded: Loaded, options: SolverOptions, request: Request, answer: Result
) -> Iterator[tuple[Loaded, Result]]:
    yield loaded, answer
    model, strict = loaded.model, replace(request, strict=True)
    if not request.strict and answer.status != Status.FAILED:
        yield loaded, loaded.solve(strict)
    scaling = estimate_scaling(model)
    if answer.status == Status.FAILED or not loaded.mip or not scaling.same_units(loaded.scaling):
        fresh = Loaded(model, loaded.solver, options, scaling)  # A stale basis can fail, too.
        yield fresh, fresh.solve(replace(request, strict=answer.status != Status.FAILED))
    if not scaling.neutral and abs(model.matrix.data).max(initial=0) < 1 / NOISE:
        bare = Loaded(model, loaded.solver, options, unscaled(*model.matrix.shape))
        if (result := bare.solve(strict)).x is not None:  # Only a solution can be checked.
            yield bare, result
    if not loaded.mip and answer.status != Status.FAILED:  # Strictness itself can be what fails.
        plain = Loaded(model, loaded.solver, options, scaling)
        yield plain, plain.solve(replace(request, strict=False))


def second_opinion(loaded: Loaded, options: SolverOptions, request: Request) -> Result:
    """The other solver's checked result, if that solver can take the model."""
    other = replace(options, solver="highs" if loaded.solver == "gurobi" else "gurobi")
    try:
        holder = Loaded(loaded.model, solver_for(loaded.model, other), other, loaded.scaling)
    except (InputError, NoLicence, NotInstalled):
        return Result(Status.FAILED, loaded.solver)
    return retried(holder, other, request, holder.solve(request))


def _repaired(holder: Loaded, options: SolverOptions, request: Request, result: Result) -> Result:
    """Keep a MIP's rounded integers, and choose the rest again. Tolerances only lower a bound."""
    model, scaling = holder.model, holder.scaling
    if not holder.mip or result.x is None:
        return Result(Status.FAILED, result.solver)
    bound = result.bound if result.bound <= result.objective else -np.inf
    x = snapped(model, scaling, result.x, mip=True)
    reduced = FixedColumns().apply(model.holding(model.integer, x))
    if reduced and len(reduced.columns):
        deadline = request.deadline.at_least(_REPAIR_SECONDS)
        rest = Loaded(reduced.model, holder.solver, options, estimate_scaling(reduced.model))
        if (found := rest.solve(Request(deadline, strict=True)).x) is not None:
            x[reduced.columns] = found
    mended = Result(Status.LIMIT, result.solver, x, float(model.cost @ x), bound)
    failed = Result(Status.FAILED, result.solver, bound=bound)
    return checked(model, scaling, mended, True) or failed


def _refutes(known: Result, claim: Result) -> bool:
    """Whether a checked solution shows that another attempt's proof is wrong."""
    if known.x is None or claim.status in (Status.UNBOUNDED, Status.CUTOFF):
        return False
    margin = PROOF_GAP * abs(known.objective)
    return claim.status == Status.INFEASIBLE or claim.bound > known.objective + margin


def _better(one: Result, other: Result) -> Result:
    """The cheaper solution, with the higher of the bounds that it does not refute."""
    best = other if one.x is None or other.objective < one.objective else one
    bounds = [each.bound for each in (one, other) if not _refutes(best, each)]
    bound = max(bounds, default=-np.inf)
    if best.x is None:
        return Result(Status.FAILED, best.solver, bound=bound)
    return replace(best, status=Status.LIMIT, bound=min(bound, best.objective))


def _joined(parts: list[Result], request: Request) -> Result:
    """The result of a model, from those of its halves."""
    empty = {Status.INFEASIBLE: np.inf, Status.CUTOFF: request.cutoff or 0.0}
    bound = min(empty.get(part.status, part.bound) for part in parts)
    best = min(parts, key=lambda part: np.inf if part.x is None else part.objective)
    return replace(best, status=Status.LIMIT, bound=bound)


def _closed(result: Result, options: SolverOptions) -> bool:
    return result.objective - result.bound <= (options.gap + PROOF_GAP / 2) * abs(result.objective)
