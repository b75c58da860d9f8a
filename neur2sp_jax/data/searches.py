"""Anchors for a large first stage: short searches on the true recourse, one for each region."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neur2sp_jax.arrays import Array, digest
from neur2sp_jax.clock import Deadline, OutOfTime
from neur2sp_jax.data.regions import Region
from neur2sp_jax.errors import InputError
from neur2sp_jax.exact.search import quick_search
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.progress import progress_bar
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import SolverOptions
from neur2sp_jax.storage import read_npz, write_npz

FORMAT_VERSION = 1
_KEPT = 8  # Decisions from one search.
_GAP = 1e-3  # Good decisions differ by less than the gap that will do for a label.

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Anchors:
    """`decisions`, `(K, n)` and best first, that are good for a region, and the LPs they took."""

    region: Region
    decisions: Array
    solves: int = 0


@dataclass(frozen=True, eq=False)
class _Search:
    problem: TwoStageProblem
    scenarios: ScenarioSet
    risk: CVaR
    options: SolverOptions
    seed: int
    start: Array | None
    deadline: Deadline


def search_regions(
    evaluator: Evaluator,
    regions: Sequence[Region],
    starts: Sequence[Array | None],
    folder: Path,
    rng: np.random.Generator,
    deadline: Deadline,
) -> list[Anchors]:
    """The anchors of each region that has some. Each search is stored in `folder` as it ends.

    A search that the `deadline` cuts short is used but not stored. A few odd scenarios can be
    infeasible or unbounded, so that is raised only if every global region's are.
    """
    problem, seeds = evaluator.problem, rng.integers(2**31, size=len(regions)).tolist()
    options = evaluator.options
    if problem.recourse.continuous:  # Otherwise each true cost would take several times longer.
        options = replace(options, gap=min(options.gap, _GAP))
    searches = [
        _Search(_portable(problem, r.searched), r.searched, r.risk, options, seed, start, deadline)
        for r, seed, start in zip(regions, seeds, starts, strict=True)
    ]
    paths = [folder / f"anchors-{number:03d}.npz" for number in range(len(regions))]
    found = {i: _read(path, searches[i]) for i, path in enumerate(paths) if path.exists()}
    todo, errors = [i for i in range(len(regions)) if i not in found], {}
    bar = progress_bar("Finding anchors", len(regions), len(found), deadline)
    with bar as advance, contextlib.suppress(OutOfTime):
        for position, result in evaluator.workers.map(_run, [searches[i] for i in todo], deadline):
            number = todo[position]
            if isinstance(result, InputError):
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


def _run(search: _Search) -> tuple[Array, int] | InputError | None:
    try:
        search.deadline.check()
        findings = quick_search(
            search.problem,
            search.scenarios,
            search.options,
            seed=search.seed,
            risk=search.risk,
            start=search.start,
            deadline=search.deadline,
        )
    except OutOfTime:
        return None
    except InputError as error:
        return error
    return findings.decisions[:_KEPT], findings.solves


def _portable(problem: TwoStageProblem, scenarios: ScenarioSet) -> TwoStageProblem:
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
    write_npz(path, "anchors", FORMAT_VERSION, header, {"decisions": decisions})


def _read(path: Path, search: _Search) -> tuple[Array, int]:
    header, arrays = read_npz(path, "anchors", FORMAT_VERSION)
    try:
        if header["scenarios"] != digest(search.scenarios.values):
            raise KeyError("it was found for other scenarios")
        return arrays["decisions"].reshape(-1, search.problem.first.size), int(header["solves"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not fit ({error}). Remove it to search again.") from None
