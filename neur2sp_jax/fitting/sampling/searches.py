"""Short searches on the true recourse, one for each region. They give anchors, and judge a fit."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.exact.search import Findings, quick_search
from neur2sp_jax.fitting.job import Drawing, Job
from neur2sp_jax.fitting.sampling.descent import descend
from neur2sp_jax.fitting.sampling.regions import ScenarioGroup
from neur2sp_jax.fitting.schedule import affordable_share
from neur2sp_jax.fitting.workdir import readable
from neur2sp_jax.minimise.decision import Decision, instant
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import SolverOptions

FORMAT_VERSION = 2
_KEPT = 8  # Decisions from one search.
PRECISE_GAP = 1e-3  # Good decisions differ by less than the gap that will do for a label.
_DESCENT_WORK, _AFTER_DESCENT = 6000, 0.5  # The cut engine then gets this share of its effort.
_NO_GAIN, _FEWEST_WITNESSES = 2e-4, 2

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Anchors:
    """`decisions`, `(K, n)` and best first, that are good for a region, and the LPs they took."""

    region: ScenarioGroup
    decisions: Array
    solves: int = 0


class _Found(NamedTuple):
    """What a search gave, and the share of its guides' cost that it saved."""

    decisions: Array
    solves: int
    gain: float = 1.0


@dataclass(frozen=True, eq=False)
class ShortSearch:
    """What a worker needs to search one region. The `guides` propose its first decisions."""

    problem: TwoStageProblem
    scenarios: ScenarioSet
    risk: CVaR
    options: SolverOptions
    guides: Sequence[Surrogate]
    deadline: Deadline
    seed: int = 0
    effort: float = 1.0

    @classmethod
    def of(
        cls, job: Job, region: ScenarioGroup, guides: Sequence[Surrogate], deadline: Deadline
    ) -> "ShortSearch":
        """With a tight gap, unless integer recourse would then take several times longer."""
        problem, options = portable(region.problem, region.searched), job.evaluator.options
        if problem.recourse.continuous:
            options = replace(options, gap=min(options.gap, PRECISE_GAP))
        effort = affordable_share(problem)
        return cls(problem, region.searched, region.risk, options, guides, deadline, 0, effort)

    @cached_property
    def evaluator(self) -> Evaluator:
        """One that solves in this process."""
        return Evaluator(self.problem, self.options, risk=self.risk, deadline=self.deadline)

    @cached_property
    def proposals(self) -> list[Decision]:
        """Each guide's instant decision."""
        rest = self.scenarios, self.options, self.deadline, self.risk
        return [instant(self.problem, guide, *rest) for guide in self.guides]

    @cached_property
    def _costs(self) -> dict[bytes, Evaluation | None]:
        return {}

    def true_cost(self, x: Array) -> Evaluation | None:
        """The true cost of `x`, or `None` if some scenario gives it no value. It is solved once."""
        evaluator, key = self.evaluator, x.tobytes()
        if key not in self._costs:
            outcomes = evaluator.workers.solve(evaluator.batch(x[None], self.scenarios.values))
            self.deadline.check()
            failed = outcomes.failed.any()
            self._costs[key] = None if failed else evaluator.evaluation(x, self.scenarios, outcomes)
        return self._costs[key]

    def evaluated(self, decisions: Sequence[Array | None]) -> list[Evaluation | None]:
        """Each true cost, or `None` where there is none."""
        return [None if x is None else self.true_cost(x) for x in decisions]

    def by_cuts(self, start: Array | None, effort: float, seed: int) -> Findings:
        """What the cut engine finds with this `effort`."""
        limits: dict[str, Any] = {"effort": effort, "deadline": self.deadline, "risk": self.risk}
        problem, scenarios = self.problem, self.scenarios
        return quick_search(problem, scenarios, self.options, seed=seed, start=start, **limits)

    def run(self, known: Sequence[Evaluation] = ()) -> tuple[Array, int]:
        """Good decisions, the best first, and the solves that they took. It is limited by work.

        It starts from the best of those `known` and of the proposals, which are listed last.
        """
        effort, proposals = self.effort, self.proposals
        own = list({d.x.tobytes(): d.x for d in proposals if d.x is not None}.values())
        starts, solves = (
            [*known, *filter(None, self.evaluated(own))],
            len(own) * len(self.scenarios),
        )
        path = sorted(starts, key=lambda start: start.cost)[:1]
        if path and proposals and proposals[0].searchable:
            work = effort * _DESCENT_WORK
            descent = descend(self.evaluator, proposals[0].reduced, path[0], work)
            path, solves = descent.path, solves + descent.solves
            if not descent.unspent:
                return np.array([*(one.x for one in path[::-1][: _KEPT - len(own)]), *own]), solves
            if len(path) > 1 or not descent.solves:  # If no move pays, all rests on the engine.
                effort *= _AFTER_DESCENT * descent.unspent
        found = self.by_cuts(path[-1].x if path else own[0] if own else None, effort, self.seed)
        return np.vstack([found.decisions[: _KEPT - len(own)], *own]), found.solves + solves


def search_regions(
    job: Job, regions: list[ScenarioGroup], guides: Sequence[Sequence[Surrogate]], drawing: Drawing
) -> list[Anchors]:
    """The anchors of each region that has some. Each search is stored as it ends.

    A search that the deadline cuts short is used but not stored. A few odd scenarios can be
    infeasible or unbounded, so that is raised only if every global region's are.
    """
    seeds, deadline = drawing.rng.integers(2**31, size=len(regions)).tolist(), drawing.deadline
    searches = [
        replace(ShortSearch.of(job, region, own, deadline), seed=seed)
        for region, seed, own in zip(regions, seeds, guides, strict=True)
    ]
    paths = [drawing.folder / f"anchors-{number:03d}.npz" for number in range(len(regions))]
    stored = {i: _read(path, searches[i]) for i, path in enumerate(paths) if path.exists()}
    found = {number: result for number, result in stored.items() if result is not None}
    todo, errors = [i for i in range(len(regions)) if i not in found], {}
    bar = progress_bar("Finding anchors", len(regions), len(found), deadline)
    with bar as advance, contextlib.suppress(OutOfTime):
        results = job.evaluator.workers.map(_run, [searches[i] for i in todo], deadline)
        for position, result in results:
            number = todo[position]
            if isinstance(result, SolverError):
                job.evaluator.failures.add("search", result)
            elif isinstance(result, InputError):
                errors[number] = result
            elif result is not None:
                found[number] = result
                if not deadline.passed:
                    _write(paths[number], searches[number], result)
            advance(1)
    wide = [number for number, region in enumerate(regions) if not region.local]
    if wide and errors.keys() >= set(wide):
        raise errors[wide[0]]
    if errors:
        lost = f"{len(errors)} of {len(regions)} searches, whose few scenarios had no optimum"
        _log.warning("The fit goes on without %s. The first said: %s", lost, errors[min(errors)])
    return [Anchors(regions[i], *found[i][:2]) for i in sorted(found) if len(found[i][0])]


def _run(search: ShortSearch) -> _Found | InputError | SolverError | None:
    search = replace(search)  # The models that this copy caches are freed with it.
    try:
        search.deadline.check()
        decisions, solves = search.run()
        starts = list(filter(None, search.evaluated([one.x for one in search.proposals])))
        best = search.true_cost(decisions[0]) if starts and len(decisions) else None
        return _Found(decisions, solves, min(s.gap(best.cost) for s in starts) if best else 1.0)
    except OutOfTime:
        return None
    except (InputError, SolverError) as error:
        return error


def brought_nothing(folder: Path) -> bool:
    """Whether the searches stored in `folder` found that their guides had decided as well."""
    headers = [
        read_npz(path, "anchors", FORMAT_VERSION)[0] for path in folder.glob("anchors-*.npz")
    ]
    gains = [header.get("gain", 1.0) for header in headers]
    return len(gains) >= _FEWEST_WITNESSES and bool(np.mean(gains) <= _NO_GAIN)


def portable(problem: TwoStageProblem, scenarios: ScenarioSet) -> TwoStageProblem:
    """The problem without the user's functions, which a worker may be unable to import."""
    plain = TwoStageProblem(
        *(problem.first, problem.second, problem.technology, problem.random, scenarios),
        maximize=problem.maximize,
        constant=problem.constant,
        name=problem.name,
        slack_columns=problem.slack_columns,
    )
    vars(plain).update(_usual_first=problem._usual_first)  # A surrogate compares it with its own.
    return plain


def _write(path: Path, search: ShortSearch, found: _Found) -> None:
    values, neutral = search.scenarios.values, search.risk.neutral
    header = {"scenarios": digest(values), "neutral": neutral}
    header |= {"solves": found.solves, "gain": found.gain}
    arrays = {"decisions": found.decisions, "mean": search.scenarios.probabilities @ values}
    write_npz(path, "anchors", FORMAT_VERSION, header, arrays)


def _read(path: Path, search: ShortSearch) -> _Found | None:
    """A stored search, unless it was of other scenarios, as an earlier release drew them."""
    header, arrays = read_npz(path, "anchors", FORMAT_VERSION)
    with readable(path, "Remove it to search again."):
        if header["scenarios"] != digest(search.scenarios.values):
            return None
        decisions = arrays["decisions"].reshape(-1, search.problem.first.size)
        return _Found(decisions, int(header["solves"]))
