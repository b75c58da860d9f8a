"""Stores a work directory's latest solution, and tells later which records are still true."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import plain, read_npz, write_npz
from neur2sp_jax.deciding.instance import Instance, as_fitted, read_instance
from neur2sp_jax.deciding.results.solution import Solution
from neur2sp_jax.deciding.results.wording import Record
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting.provenance import changes
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.readers.loading import load_problem, with_first_costs

SCENARIOS_FILE, SCENARIOS_VERSION = "scenarios.npz", 1
_PROBE_DRAWS = 3  # Enough to notice an edited sampler, and too few to slow a plain solve.
_MEASURED_BY_EVALUATE = ("confidence_interval", "gap_interval", "vss", "evpi")
SOURCE_KEYS = ("problem", "time", "stoch", "instance_seed", "smps_dir", "slack_penalty")
_LIMITED = "so the report only shows what was stored, and cannot tell if the problem has changed."

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Invocation:
    """What a command was asked.

    Attributes:
        instance: With today's `known` values, but without `first_costs`.
        file: Where the scenarios were read from. `None` if the problem gave them.
    """

    instance: Instance
    risk: CVaR
    first_costs: Array | None
    file: Path | None
    work_limit: float | None
    known: dict[str, float] | None


def model_digest(problem: TwoStageProblem) -> str:
    """Identifies all of a problem but its distribution."""
    first = problem.first
    names = "\n".join([problem.recourse.fingerprint, *first.names, *problem.scenario_names])
    return digest(
        *(first.cost, first.matrix, first.row_lower, first.row_upper, first.lower, first.upper),
        *(first.integer, problem.sign, problem.constant, list(names.encode(errors="replace"))),
        *([] if first.hessian is None else [first.hessian]),
    )


def distribution_digest(problem: TwoStageProblem) -> str:
    """Identifies a table by all its rows, and a sampler by a few draws."""
    known = problem.distribution.fingerprint
    return known or digest(problem.sample(np.random.default_rng(0), _PROBE_DRAWS).values)


def file_digest(path: Path) -> str | None:
    """Identifies a file's content. `None` if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def store(workdir: Workdir, request: Invocation, solution: Solution) -> None:
    """Keep a solution for `report`. A failure only warns, so that the result is still printed."""
    problem, scenarios, file = request.instance.problem, request.instance.scenarios, request.file
    origin = {
        "source": problem.source,
        "model": model_digest(problem),
        "recourse": problem.recourse.fingerprint,
        "distribution": None if file else distribution_digest(problem),
        "scenarios": digest(scenarios.values, scenarios.probabilities),
        "file": file and {"path": file.absolute(), "digest": file_digest(file)},
        "first_costs": request.first_costs,
        "work_limit": request.work_limit,
        **({"known": request.known} if request.known else {}),
        "fit": file_digest(workdir.root / "fit.json"),
    }
    record = solution.to_dict(per_scenario=True) | {"origin": plain(origin)}
    arrays = {"values": scenarios.values, "probabilities": scenarios.probabilities}
    if scenarios.given is not None:  # From these a builder's models are compared for a report.
        arrays["given"] = scenarios.given.values
    try:
        header = {"labels": scenarios.labels, "drawn": scenarios.drawn}
        write_npz(workdir.root / SCENARIOS_FILE, "scenarios", SCENARIOS_VERSION, header, arrays)
        workdir.write("solution", _with_proof(record, workdir))
    except InputError as error:
        _log.warning("%s The result is only printed.", error)


def _as_solved(workdir: Workdir, origin: Record, problem: TwoStageProblem) -> TwoStageProblem:
    """`problem` on the stored solution's day, and held to its builder's models for that set."""
    known, derivation = origin.get("known"), problem.derivation
    if derivation is None or derivation.audit is None:
        return problem.given(known)
    header, arrays = read_npz(workdir.root / SCENARIOS_FILE, "scenarios", SCENARIOS_VERSION)
    if "given" not in arrays:
        return problem.given(known)
    scenarios = ScenarioSet(arrays["given"], names=derivation.names)
    return read_instance(
        problem, scenarios.as_drawn() if header["drawn"] else scenarios, known
    ).problem


def _recall(workdir: Workdir, record: Record, problem: TwoStageProblem) -> Instance:
    """What a stored solution of `problem` was found for, with any new first-stage costs."""
    origin, path = record["origin"], workdir.root / SCENARIOS_FILE
    header, arrays = read_npz(path, "scenarios", SCENARIOS_VERSION)
    table = arrays["values"], arrays["probabilities"]
    if digest(*table) != origin["scenarios"]:
        raise InputError(f"{path} holds the scenarios of another solve. Solve again.")
    scenarios = ScenarioSet(*table, names=problem.scenario_names, labels=header["labels"])
    return Instance(
        with_first_costs(problem, origin["first_costs"]), scenarios, record["scenarios"]
    )


def _upgraded(record: Record) -> dict[str, Any]:
    """A stored solution with the keys that have been added since it was written."""
    added = ("first_stage_cost", "cvar", "cvar_level", "cvar_weight", "found_by", "origin")
    return {**dict.fromkeys(added), "worst_scenarios": [], "mean": record["objective"], **record}


def _with_proof(record: dict[str, Any], workdir: Workdir) -> dict[str, Any]:
    """Evaluating the stored decision on its own scenarios adds to its record, bound and all."""
    if record["found_by"] or record["lower_bound"] is not None or record["objective"] is None:
        return record
    try:
        old = workdir.read("solution") or {}
    except InputError:
        return record
    same = ("origin", "x", "cvar_level", "cvar_weight")
    if old.get("objective") is None or any(old.get(key) != record[key] for key in same):
        return record
    notes = list(dict.fromkeys([*old.get("notes", ()), *record["notes"]]))
    return old | {key: record[key] for key in _MEASURED_BY_EVALUATE} | {"notes": notes}


@dataclass(frozen=True, eq=False)
class Contents:
    """What a report may show. `instance` is there if the solution can be studied further."""

    name: str
    fit: Record | None
    surrogate: Surrogate | None
    solution: Record | None
    instance: Instance | None = None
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
    return (
        "The problem's scenarios have changed since the surrogate was fitted. `fit()` checks it on "
        "a longer or later history, and goes on from its labels if it must.",
    )


def read_contents(workdir: Workdir, problem: TwoStageProblem | None = None) -> Contents:
    """The records, without any that is out of date. The problem is loaded again unless given."""
    fit, stored = workdir.read("fit"), workdir.read("solution")
    if not (latest := stored or fit):
        raise InputError(
            f"{workdir.root} holds no fit and no solution. Run `neur2sp run` first, or give this "
            "`workdir` to `solve`, `extensive` or `evaluate`."
        )
    surrogate = load_surrogate(workdir.surrogate) if fit and workdir.surrogate.exists() else None
    solution = _upgraded(stored) if stored else None
    contents = _reconciled(workdir, Contents(str(latest["problem"]), fit, surrogate, solution))
    if problem is not None:
        return _checked(workdir, contents, problem)
    source = _solved_source(contents.solution) or _fitted_source(workdir)
    if source is None:
        note = f"No `problem` was named or remembered, {_LIMITED}"
        return contents.noting(note) if contents.solution else contents
    try:
        with building(workdir=workdir.root):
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
        refitted = origin["fit"] != file_digest(workdir.root / "fit.json")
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
        problem = _as_solved(workdir, origin, problem)
    except InputError:
        return contents.without_solution(changed)
    if origin["model"] != model_digest(problem):
        return contents.without_solution(changed)
    if origin["distribution"] and _redrawn(problem, origin["distribution"]):
        return contents.without_solution("the problem's scenarios have changed since it was made")
    if (file := origin["file"]) and file_digest(Path(file["path"])) != file["digest"]:
        contents = contents.noting(
            f"{Path(file['path']).name} has changed or moved since. This report is about the "
            "scenarios that it held earlier."
        )
    try:
        return replace(contents, instance=_recall(workdir, solution, problem))
    except InputError as error:
        return contents.noting(f"The report only shows what was stored. {error}")


def _redrawn(problem: TwoStageProblem, stored: str) -> bool:
    """A sampler that ignores its generator differs each time, which shows nothing."""
    now = distribution_digest(problem)
    return now != stored and now == distribution_digest(problem)


def _fitted_source(workdir: Workdir) -> dict[str, Any] | None:
    return _source((workdir.read("run") or {}).get("problem"))


def _solved_source(solution: Record | None) -> dict[str, Any] | None:
    origin = (solution or {}).get("origin")
    return _source(origin.get("source")) if isinstance(origin, dict) else None


def _source(stored: object) -> dict[str, Any] | None:
    if not isinstance(stored, dict) or "problem" not in stored:
        return None
    return {key: stored[key] for key in SOURCE_KEYS if key in stored}
