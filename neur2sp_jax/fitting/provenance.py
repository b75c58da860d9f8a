"""What a work directory's files were made from, so that old work is never passed off as current."""

import dataclasses
import itertools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import locked, pin_settings, read_json, write_json
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem

FORMAT_VERSION = 2
_LIMIT_VERSION = 1
_MANY_DRAWS = 5000
_SETTINGS, _LIMIT = "settings.json", "limit.json"
_PUBLISHED = ("surrogate.npz", "fit.json", "solution.json", "scenarios.npz", "report.html", "plots")

_log = logging.getLogger(__name__)


class Identity(NamedTuple):
    """Fingerprints of everything about a problem that its labels and its surrogate depend on.

    `distribution` covers 200 draws. `whole_distribution` covers all of a table, and many more
    draws of a function, which cannot be known in full.
    """

    recourse: str
    first_stage: str
    distribution: str
    whole_distribution: str
    names: str
    maximize: bool


def identity(problem: TwoStageProblem, draws: int = _MANY_DRAWS) -> Identity:
    """The problem's fingerprints, from so many `draws` if its distribution is a function."""

    def drawn(count: int) -> str:
        return digest(problem.sample(np.random.default_rng(0), count).values.astype(np.float32))

    first = problem.first
    rows = (first.matrix, first.row_lower, first.row_upper)
    hessian = [] if first.hessian is None else [first.convex_hessian]
    names = "\0".join((*first.names, "", *problem.scenario_names)).encode(errors="replace")
    whole = problem.distribution.fingerprint or drawn(draws)
    if problem.known is not None:  # Features are in no scenario, and still choose a day's.
        whole = digest(problem.known.history.values, problem.known.history.probabilities)
    return Identity(
        problem.recourse.fingerprint,
        digest(problem.first_cost, *rows, first.lower, first.upper, first.integer, *hessian),
        drawn(200),
        whole,
        digest(np.frombuffer(names, np.uint8)),
        problem.maximize,
    )


def changes(workdir: Workdir, problem: TwoStageProblem) -> list[str]:
    """The fields of `Identity` in which `problem` differs from the one last fitted here."""
    current = identity(problem, draws=1)._asdict()
    if problem.distribution.fingerprint is None:  # Many draws would take longer than a solve.
        del current["whole_distribution"]
    return _differing(_last_identity(workdir), current)


def settled(workdir: Workdir, recipe: Recipe, problem: TwoStageProblem) -> Recipe:
    """The recipe with its number of searches decided. Version 1 folders were made with none."""
    if recipe.searches is not None:
        return recipe
    stored = _stored(workdir.data(recipe), "data")
    searches = 0 if stored and not stored.get("searches") else recipe.searches_for(problem)
    return dataclasses.replace(recipe, searches=searches)


def claim(
    workdir: Workdir, recipe: Recipe, problem: TwoStageProblem, settings: Mapping[str, Any]
) -> None:
    """Tie the recipe's folder to `settings`, or refuse, and make `problem` the current one."""
    data, current = workdir.data(recipe), {key: settings[key] for key in Identity._fields}
    with locked(workdir.root / "run.lock", wait=True):
        known = _last_identity(workdir)
        if not (data / _SETTINGS).exists():
            _require_same_source(data, settings)
        pin(data, "data", recipe, settings)
        if _differing(known, current) if known else workdir.surrogate.exists():
            _retire(workdir, problem)
        record = {"problem": problem.source, "recipe": recipe.name, "identity": current}
        workdir.write("run", record)


def pin(folder: Path, kind: str, recipe: Recipe, settings: Mapping[str, Any]) -> None:
    """Refuse a folder with other settings. One from version 1 gains the settings that it lacks."""
    path = folder / _SETTINGS
    pin_settings(path, kind, FORMAT_VERSION, settings)
    if (folder / _LIMIT).exists():
        pin_limit(folder, recipe)
    if settings.keys() - (_stored(folder, kind) or {}).keys():
        write_json(path, kind, FORMAT_VERSION, {"settings": settings})


def pin_head(workdir: Workdir, recipe: Recipe, data_settings: Mapping[str, Any]) -> None:
    """Tie the head's folder to the whole recipe, and to the labels that it starts from."""
    settings = dataclasses.asdict(recipe) | {"space": repr(sorted((recipe.space or {}).items()))}
    del settings["time_limit"]
    pin(workdir.head(recipe), "fit", recipe, settings | dict(data_settings))


def pin_limit(folder: Path, recipe: Recipe) -> None:
    """Record the time limit as a setting of `folder`."""
    pin_settings(folder / _LIMIT, "limit", _LIMIT_VERSION, {"time_limit": recipe.time_limit})


def was_cut_short(folder: Path) -> bool:
    """Whether a time limit is one of the folder's settings."""
    return (folder / _LIMIT).exists()


def forget_limit(data: Path) -> None:
    """Undo a first round that had no time for any labels, so that another limit can be tried."""
    if was_cut_short(data):
        for path in (
            data / "samples.npz",
            data / "cut.json",
            *data.glob("labels-*"),
            data / _LIMIT,
        ):
            path.unlink(missing_ok=True)


def _stored(folder: Path, kind: str) -> dict[str, Any] | None:
    if not (folder / _SETTINGS).exists():
        return None
    settings = read_json(folder / _SETTINGS, kind, FORMAT_VERSION).get("settings")
    return settings if isinstance(settings, dict) else {}


def _differing(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [key for key, value in current.items() if stored.get(key, value) != value]


def _require_same_source(data: Path, settings: Mapping[str, Any]) -> None:
    """Before new labels are made, refuse fits and labels that were left behind by other ones."""
    if (data / "samples.npz").exists() or any(data.glob("anchors-*")):
        raise InputError(
            f"{data} has lost its {_SETTINGS}, so its labels may be of another problem. "
            "Remove that folder, or choose another --workdir."
        )
    for head in sorted(path.parent for path in data.parent.glob(f"*/{_SETTINGS}")):
        stored = _stored(head, "fit") or {}
        changed = _differing(stored, settings)
        if changed or "recourse" not in stored:
            why = f"differ in {', '.join(changed)}" if changed else "may have changed"
            raise InputError(
                f"{head} was fitted to labels that are gone, and the problem or settings {why}. "
                "Remove that folder too, or choose another --workdir."
            )


def _last_identity(workdir: Workdir) -> Mapping[str, Any]:
    """That of the problem last fitted here, if known. Version 1 kept it only with the labels."""
    record = workdir.read("run") or {}
    if isinstance(record.get("identity"), dict):
        return record["identity"]
    return _stored(workdir.data(str(record.get("recipe"))), "data") or {}


def _retire(workdir: Workdir, problem: TwoStageProblem) -> None:
    """Move the results out of the way of `solve` and `report`. Nothing is deleted."""
    paths = [path for name in _PUBLISHED if (path := workdir.root / name).exists()]
    if not paths:
        return
    places = (workdir.root / f"earlier-{number}" for number in itertools.count(1))
    place = next(folder for folder in places if not folder.exists())
    place.mkdir()
    for path in paths:
        path.replace(place / path.name)
    _log.warning("Earlier results, not known to be of this %s, moved to %s.", problem.name, place)
