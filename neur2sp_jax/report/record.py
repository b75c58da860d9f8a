"""A work directory's latest solution, with what it takes to check and to study it later."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import plain, read_npz, write_npz
from neur2sp_jax.deciding.instance import pose
from neur2sp_jax.deciding.results.solution import Solution
from neur2sp_jax.deciding.results.wording import Record
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem

SCENARIOS_FILE, SCENARIOS_VERSION = "scenarios.npz", 1
_PROBE_DRAWS = 3  # Enough to notice an edited sampler, and too few to slow a plain solve.
_MEASURED_BY_EVALUATE = ("confidence_interval", "gap_interval", "vss", "evpi")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Invocation:
    """What a command was asked.

    Attributes:
        problem: With today's `known` values, but without `first_costs`.
        file: Where the scenarios were read from. `None` if the problem gave them.
        notes: Warnings about the inputs.
    """

    problem: TwoStageProblem
    scenarios: ScenarioSet
    description: str
    risk: CVaR = NEUTRAL
    first_costs: Array | None = None
    file: Path | None = None
    work_limit: float | None = None
    known: dict[str, float] | None = None
    notes: tuple[str, ...] = ()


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
    problem, scenarios, file = request.problem, request.scenarios, request.file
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


def as_solved(workdir: Workdir, origin: Record, problem: TwoStageProblem) -> TwoStageProblem:
    """`problem` on the stored solution's day, and held to its builder's models for that set."""
    known, derivation = origin.get("known"), problem.derivation
    if derivation is None or derivation.audit is None:
        return problem.given(known)
    header, arrays = read_npz(workdir.root / SCENARIOS_FILE, "scenarios", SCENARIOS_VERSION)
    if "given" not in arrays:
        return problem.given(known)
    scenarios = ScenarioSet(arrays["given"], names=derivation.names)
    return pose(problem, scenarios.as_drawn() if header["drawn"] else scenarios, known).problem


def recall(workdir: Workdir, record: Record, problem: TwoStageProblem) -> Invocation:
    """The request behind a stored solution of `problem`."""
    origin, path = record["origin"], workdir.root / SCENARIOS_FILE
    header, arrays = read_npz(path, "scenarios", SCENARIOS_VERSION)
    values, probabilities = arrays["values"], arrays["probabilities"]
    if digest(values, probabilities) != origin["scenarios"]:
        raise InputError(f"{path} holds the scenarios of another solve. Solve again.")
    names, level = problem.scenario_names, record["cvar_level"]
    return Invocation(
        problem,
        ScenarioSet(values, probabilities, names=names, labels=header["labels"]),
        record["scenarios"],
        NEUTRAL if level is None else CVaR(level, record["cvar_weight"]),
        origin["first_costs"],
        origin["file"] and Path(origin["file"]["path"]),
        origin["work_limit"],
    )


def upgraded(record: Record) -> dict[str, Any]:
    """A stored solution with the keys that have been added since it was written."""
    blank = Solution(status="", x=None, names=()).to_dict(per_scenario=True)
    added = ("first_stage_cost", "cvar", "cvar_level", "cvar_weight", "found_by", "worst_scenarios")
    defaults = {key: blank[key] for key in added} | {"mean": record["objective"], "origin": None}
    return defaults | dict(record)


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
