"""Which of a work directory's records still describe its problem."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.deciding.instance import as_fitted
from neur2sp_jax.deciding.results.wording import Record
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting.provenance import changes
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.readers.loading import load_problem
from neur2sp_jax.report import record as records
from neur2sp_jax.report.record import Invocation

SOURCE_KEYS = ("problem", "time", "stoch", "instance_seed", "smps_dir", "slack_penalty")
_LIMITED = "so the report only shows what was stored, and cannot tell if the problem has changed."


@dataclass(frozen=True, eq=False)
class Contents:
    """What a report may show. `request` is there if the solution can be studied further."""

    name: str
    fit: Record | None
    surrogate: Surrogate | None
    solution: Record | None
    request: Invocation | None = None
    notes: tuple[str, ...] = ()

    def noting(self, note: str) -> "Contents":
        """With one more warning."""
        return replace(self, notes=(*self.notes, note))

    def without_solution(self, why: str) -> "Contents":
        """With the reason in place of the solution."""
        note = f"The stored decision is not shown: {why}. Run `neur2sp solve` again."
        return replace(self, solution=None).noting(note)

    def without_fit(self) -> "Contents":
        """With the reason in place of the fit."""
        note = "The stored fit is not shown: it is of another problem, or an earlier version."
        return replace(self, fit=None, surrogate=None).noting(note)


def remembered_source(workdir: Workdir) -> dict[str, Any] | None:
    """The arguments of `load_problem` for the directory's fit, or else for its solution."""
    return _fitted_source(workdir) or _solved_source(workdir.read("solution"))


def history_notes(workdir: Workdir, problem: TwoStageProblem) -> tuple[str, ...]:
    """A note if the problem's table was edited after the fit. A sampler is too slow to compare."""
    if problem.distribution.fingerprint is None:
        return ()
    if not {"distribution", "whole_distribution"} & set(changes(workdir, problem)):
        return ()
    return ("The problem's scenarios have changed since the surrogate was fitted. Fit a new one.",)


def read_contents(workdir: Workdir, problem: TwoStageProblem | None = None) -> Contents:
    """The records, without any that is out of date. The problem is loaded again unless given."""
    fit, stored = workdir.read("fit"), workdir.read("solution")
    if not (latest := stored or fit):
        raise InputError(
            f"{workdir.root} holds no fit and no solution. Run `neur2sp run` first, or give this "
            "`workdir` to `solve`, `extensive` or `evaluate`."
        )
    surrogate = load_surrogate(workdir.surrogate) if fit and workdir.surrogate.exists() else None
    solution = records.upgraded(stored) if stored else None
    contents = _reconciled(workdir, Contents(str(latest["problem"]), fit, surrogate, solution))
    if problem is not None:
        return _checked(workdir, contents, problem)
    source = _solved_source(contents.solution) or _fitted_source(workdir)
    if source is None:
        note = f"No `problem` was named or remembered, {_LIMITED}"
        return contents.noting(note) if contents.solution else contents
    try:
        problem = load_problem(**source)
    except InputError as error:
        return contents.noting(f"The problem could not be loaded again, {_LIMITED} {error}")
    return _checked(workdir, contents, problem)


def _reconciled(workdir: Workdir, contents: Contents) -> Contents:
    """If the fit and the solution are of two problems, only the later one stays."""
    fit, solution, surrogate = contents.fit, contents.solution, contents.surrogate
    if not (fit and solution):
        return contents
    agree = all(fit.get(key) == solution[key] for key in ("problem", "sense"))
    if origin := solution["origin"]:
        refitted = origin["fit"] != records.file_digest(workdir.root / "fit.json")
        agree &= surrogate is None or surrogate.fingerprint == origin["recourse"]
        agree &= not refitted or _fitted_source(workdir) in (None, _solved_source(solution))
    else:
        written = [(workdir.root / f"{name}.json").stat().st_mtime for name in ("fit", "solution")]
        refitted = written[0] > written[1]
        agree &= surrogate is None or list(surrogate.names) == solution["names"]
    if not refitted:
        return contents if agree else contents.without_fit()
    if agree:
        return contents.noting("This decision is older than the latest fit. Solve again to use it.")
    later = replace(contents, name=str(fit["problem"]))
    return later.without_solution("a different problem has been fitted here since")


def _checked(workdir: Workdir, contents: Contents, problem: TwoStageProblem) -> Contents:
    """Compare the records with the problem as it is now."""
    contents, solution = replace(contents, name=problem.name), contents.solution
    problem = as_fitted(problem, contents.surrogate.fingerprint if contents.surrogate else None)
    refit = contents.surrogate and contents.surrogate.fingerprint != problem.recourse.fingerprint
    if refit:
        contents = contents.without_fit()
    elif contents.fit:
        contents = replace(contents, notes=contents.notes + history_notes(workdir, problem))
    if solution is None:
        return contents
    origin, changed = solution["origin"], "the problem has changed since it was made"
    if origin is None:
        if refit or list(problem.first.names) != solution["names"]:
            return contents.without_solution(changed)
        return contents.noting(
            f"An older release stored this decision without its inputs, {_LIMITED}"
        )
    try:
        problem = records.as_solved(workdir, origin, problem)
    except InputError:
        return contents.without_solution(changed)
    if origin["model"] != records.model_digest(problem):
        return contents.without_solution(changed)
    if origin["distribution"] and _redrawn(problem, origin["distribution"]):
        return contents.without_solution("the problem's scenarios have changed since it was made")
    if (file := origin["file"]) and records.file_digest(Path(file["path"])) != file["digest"]:
        contents = contents.noting(
            f"{Path(file['path']).name} has changed or moved since. This report is about the "
            "scenarios that it held earlier."
        )
    try:
        return replace(contents, request=records.recall(workdir, solution, problem))
    except InputError as error:
        return contents.noting(f"The report only shows what was stored. {error}")


def _redrawn(problem: TwoStageProblem, stored: str) -> bool:
    """A sampler that ignores its generator differs each time, which shows nothing."""
    now = records.distribution_digest(problem)
    return now != stored and now == records.distribution_digest(problem)


def _fitted_source(workdir: Workdir) -> dict[str, Any] | None:
    return _source((workdir.read("run") or {}).get("problem"))


def _solved_source(solution: Record | None) -> dict[str, Any] | None:
    origin = (solution or {}).get("origin")
    return _source(origin.get("source")) if isinstance(origin, dict) else None


def _source(stored: object) -> dict[str, Any] | None:
    if not isinstance(stored, dict) or "problem" not in stored:
        return None
    return {key: stored[key] for key in SOURCE_KEYS if key in stored}
