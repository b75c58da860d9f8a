"""Anchors for a large first stage: short searches on the true recourse, one for each region."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.exact.search import quick_search
from neur2sp_jax.fitting.job import Drawing
from neur2sp_jax.fitting.sampling.descent import descend
from neur2sp_jax.fitting.sampling.regions import ScenarioGroup
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import SolverOptions

FORMAT_VERSION = 2
_KEPT = 8  # Decisions from one search.
PRECISE_GAP = 1e-3  # Good decisions differ by less than the gap that will do for a label.
_DESCENT_WORK, _AFTER_DESCENT = 6000, 0.5  # The cut engine then gets this share of its effort.

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Anchors:
    """`decisions`, `(K, n)` and best first, that are good for a region, and the LPs they took."""

    region: ScenarioGroup
    decisions: Array
    solves: int = 0


@dataclass(frozen=True, eq=False)
class _Search:
    problem: TwoStageProblem
    scenarios: ScenarioSet
    risk: CVaR
    options: SolverOptions
    seed: int
    guides: Sequence[Surrogate]
    deadline: Deadline


def search_regions(
    evaluator: Evaluator,
    regions: Sequence[ScenarioGroup],
    guides: Sequence[Sequence[Surrogate]],
    drawing: Drawing,
) -> list[Anchors]:
    """The anchors of each region that has some. Each search is stored as it ends.

    A search that the deadline cuts short is used but not stored. A few odd scenarios can be
    infeasible or unbounded, so that is raised only if every global region's are.
    """
    seeds = drawing.rng.integers(2**31, size=len(regions)).tolist()
    options, deadline = precise_options(evaluator), drawing.deadline
    searches = [
        _Search(portable(r.problem, r.searched), r.searched, r.risk, options, seed, own, deadline)
        for r, seed, own in zip(regions, seeds, guides, strict=True)
    ]
    paths = [drawing.folder / f"anchors-{number:03d}.npz" for number in range(len(regions))]
    stored = {i: _read(path, searches[i]) for i, path in enumerate(paths) if path.exists()}
    found = {number: result for number, result in stored.items() if result is not None}
    todo, errors = [i for i in range(len(regions)) if i not in found], {}
    bar = progress_bar("Finding anchors", len(regions), len(found), deadline)
    with bar as advance, contextlib.suppress(OutOfTime):
        for position, result in evaluator.workers.map(_run, [searches[i] for i in todo], deadline):
            number = todo[position]
            if isinstance(result, SolverError):
                evaluator.failures.add("search", result)
            elif isinstance(result, InputError):
                errors[number] = result
            elif result is not None:
                found[number] = result
                if not deadline.passed:
                    _write(paths[number], searches[number], *result)
            advance(1)
    wide = [number for number, region in enumerate(regions) if not region.local]
    if wide and errors.keys() >= set(wide):
        raise errors[wide[0]]
    if errors:
        first = errors[min(errors)]
        _log.warning(
            "The fit goes on without %d of %d searches, whose few scenarios had no optimum. "
            "The first said: %s",
            *(len(errors), len(regions), first),
        )
    return [Anchors(regions[i], *found[i]) for i in sorted(found) if len(found[i][0])]


def searched(
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    seed: int,
    guides: Sequence[Surrogate],
    known: Sequence[Evaluation] = (),
    effort: float = 1.0,
) -> tuple[Array, int]:
    """Good decisions, the best first, and the solves that they took. It is limited by work.

    It starts from the best of those `known` and of the `guides`' decisions, which are listed last.
    """
    problem, risk, deadline = evaluator.problem, evaluator.risk, evaluator.deadline
    options, starts, solves = evaluator.options, list(known), 0
    decisions = [instant(problem, guide, scenarios, options, deadline, risk) for guide in guides]
    own = list({d.x.tobytes(): d.x for d in decisions if d.x is not None}.values())
    for x in own:
        if not any(np.array_equal(x, start.x) for start in starts):
            starts += filter(None, [true_cost(evaluator, x, scenarios)])
            solves += len(scenarios)
    path = sorted(starts, key=lambda start: start.cost)[:1]
    if path and decisions and decisions[0].searchable:
        descent = descend(evaluator, decisions[0].model.question, path[0], effort * _DESCENT_WORK)
        path, solves = descent.path, solves + descent.solves
        if not descent.unspent:
            return np.array([*(one.x for one in path[::-1][: _KEPT - len(own)]), *own]), solves
        if len(path) > 1 or not descent.solves:  # If no small move pays, all rests on the engine.
            effort *= _AFTER_DESCENT * descent.unspent
    start = path[-1].x if path else own[0] if own else None
    findings = quick_search(
        problem,
        scenarios,
        options,
        seed=seed,
        risk=risk,
        effort=effort,
        start=start,
        deadline=deadline,
    )
    return np.vstack([findings.decisions[: _KEPT - len(own)], *own]), findings.solves + solves


def precise_options(evaluator: Evaluator) -> SolverOptions:
    """Those for comparing decisions. With integer recourse, a tight gap would take too long."""
    options = evaluator.options
    tight = replace(options, gap=min(options.gap, PRECISE_GAP))
    return tight if evaluator.problem.recourse.continuous else options


def true_cost(evaluator: Evaluator, x: Array, scenarios: ScenarioSet) -> Evaluation | None:
    """The true cost of `x`, or `None` if some scenario gives it no value."""
    outcomes = evaluator.workers.solve(evaluator.batch(x[None], scenarios.values))
    evaluator.deadline.check()
    return None if outcomes.failed.any() else evaluator.evaluation(x, scenarios, outcomes)


def _run(search: _Search) -> tuple[Array, int] | InputError | SolverError | None:
    evaluator = Evaluator(
        search.problem, search.options, risk=search.risk, deadline=search.deadline
    )
    try:
        search.deadline.check()
        return searched(evaluator, search.scenarios, search.seed, search.guides)
    except OutOfTime:
        return None
    except (InputError, SolverError) as error:
        return error


def portable(problem: TwoStageProblem, scenarios: ScenarioSet) -> TwoStageProblem:
    """The problem without the user's functions, which a worker may be unable to import."""
    return TwoStageProblem(
        *(problem.first, problem.second, problem.technology, problem.random, scenarios),
        maximize=problem.maximize,
        constant=problem.constant,
        name=problem.name,
        slack_columns=problem.slack_columns,
    )


def _write(path: Path, search: _Search, decisions: Array, solves: int) -> None:
    header = {"scenarios": digest(search.scenarios.values), "solves": solves}
    arrays = {
        "decisions": decisions,
        "mean": search.scenarios.probabilities @ search.scenarios.values,
    }
    write_npz(path, "anchors", FORMAT_VERSION, header | {"neutral": search.risk.neutral}, arrays)


def _read(path: Path, search: _Search) -> tuple[Array, int] | None:
    """A stored search, unless it was of other scenarios, as an earlier release drew them."""
    header, arrays = read_npz(path, "anchors", FORMAT_VERSION)
    try:
        if header["scenarios"] != digest(search.scenarios.values):
            return None
        return arrays["decisions"].reshape(-1, search.problem.first.size), int(header["solves"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not fit ({error}). Remove it to search again.") from None
