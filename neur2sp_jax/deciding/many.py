"""`solve_many`: instant decisions for many scenario sets or days, on all the workers."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.deciding.instance import as_fitted, read_instance
from neur2sp_jax.deciding.results.solution import Solution
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting.sampling.searches import portable
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.workers import WorkerSpec, open_workers

_CHUNK = 32  # So many decisions repay sending the surrogate to a worker.
_SEARCHING = ("verify", "improve", "certify")


def solve_many(
    problem: TwoStageProblem,
    surrogate: Surrogate | PathLike | None,
    scenario_sets: Iterable[Any] | None = None,
    *,
    known: Iterable[Any] | None = None,
    workers: WorkerSpec = None,
    **options: Any,
) -> list[Solution]:
    """What `solve` gives for each of the `scenario_sets`, or for each day's `known` values.

    The `options` are those of `solve`. Instant decisions are shared out among the `workers`, and
    their warnings are then only in each solution's `notes`.
    """
    given = {"scenarios": scenario_sets, "known": known}
    lists = {name: _listed(values) for name, values in given.items() if values is not None}
    if len(set(map(len, lists.values()))) != 1:
        raise InputError("Give `scenario_sets`, or `known`, or an equal number of each.")
    asked = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if not isinstance(surrogate, Surrogate | None):
        surrogate = load_surrogate(surrogate)
    plain = problem.recourse.has_matrices and not problem.state and len(asked) > _CHUNK
    if surrogate is None or not plain or any(map(options.get, _SEARCHING)):
        return [solve(problem, surrogate, workers=workers, **one, **options) for one in asked]
    problem, ignore = as_fitted(problem, surrogate.fingerprint), options.get("ignore", ())
    reading: dict[str, Any] = {"ignore": ignore, "evaluated": False, "fitted": True}
    days = [read_instance(problem, workers=workers, **one, **reading) for one in asked]
    sets = [ScenarioSet(day.scenarios.values, day.scenarios.probabilities) for day in days]
    tasks = [(portable(day.problem, own), own) for day, own in zip(days, sets, strict=True)]
    chunks = [tasks[start : start + _CHUNK] for start in range(0, len(tasks), _CHUNK)]
    options["risk"] = options.get("risk") or problem.risk
    with open_workers(workers) as opened:
        found = dict(opened.map(functools.partial(_solved, surrogate, options), chunks))
    return [
        replace(one, scenarios=day.description, notes=day.notes + one.notes)
        for day, one in zip(days, (s for i in sorted(found) for s in found[i]), strict=True)
    ]


def _listed(values: Any) -> list[Any]:
    single = isinstance(values, str | Mapping | ScenarioSet) or hasattr(values, "columns")
    if single or not isinstance(values, Iterable):
        raise InputError(
            "`scenario_sets` and `known` are lists, with an entry for each decision. For a single "
            "one, use `solve`."
        )
    return list(values)


def _solved(
    surrogate: Surrogate, options: dict[str, Any], tasks: list[tuple[TwoStageProblem, ScenarioSet]]
) -> list[Solution]:
    with warnings.catch_warnings(action="ignore"):
        return [solve(day, surrogate, own, workers=1, **options) for day, own in tasks]
