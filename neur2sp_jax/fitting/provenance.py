"""Records what each file of a work directory was made from, so that stale work is not reused."""

import dataclasses
import itertools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import locked, pin_settings, plain, read_json, write_json
from neur2sp_jax.embedding.surrogate.quality import limits_of
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.config import EXECUTION
from neur2sp_jax.problem import Recourse, TwoStageProblem
from neur2sp_jax.problem.history import history_of
from neur2sp_jax.problem.recourse import AnyRecourse

FORMAT_VERSION = 2
_LIMIT_VERSION = 1
_MANY_DRAWS, _DRAWN_DAYS = 5000, 200  # Each may take a build of the user's model.
_SETTINGS, _LIMIT = "settings.json", "limit.json"
_PUBLISHED = ("surrogate.npz", "fit.json", "solution.json", "scenarios.npz", "report.html", "plots")
_OF_THE_HISTORY = ("history", "whole_distribution", "distribution")  # The surest sign comes first.
_OF_ITS_MODELS = ("daily_first_stage", "derived_scenarios")
_IN_WORDS = {
    "recourse": "the second stage has changed, or the way in which a scenario enters it",
    "second_costs": "the second stage's costs have changed",
    "second_rows": "the second stage's coefficients or right-hand sides have changed",
    "second_bounds": "the second stage's bounds or integer variables have changed",
    "second_function": "the function or model that gives the cost has changed, or its `version`",
    "first_stage": "the first stage's costs, bounds or rows have changed",
    "first_stage_rule": "the first stage's costs, bounds or rows have changed",
    "daily_first_stage": "the first stage of some past days has changed",
    "derived_scenarios": "the model that is built for some scenarios has changed",
    "names": "the first-stage variables or the random values have other names, or another order",
    **dict.fromkeys(_OF_THE_HISTORY, "the history or distribution of the scenarios has changed"),
    "maximize": "one problem minimises and the other maximises",
    "constant": "the objective's constant was {}, now {}",
    "known": "`known`, with any `state` and `discount`, was {}, now {}",
}

_log = logging.getLogger(__name__)


def identity(problem: TwoStageProblem) -> dict[str, Any]:
    """Fingerprints of everything about a problem that its labels and its surrogate depend on.

    Stored fits hold these, so a key keeps its meaning. One that a release lacked is added to its
    work directories when they are next used. The attitude to risk plays no part in a fit.
    """
    first, known = problem.first, problem.known
    rows = (first.matrix, first.row_lower, first.row_upper)
    hessian = [] if first.hessian is None else [first.convex_hessian]
    stage = digest(problem.first_cost, *rows, first.lower, first.upper, first.integer, *hessian)
    names = "\0".join((*first.names, "", *problem.scenario_names)).encode(errors="replace")
    carried = [dict(problem.state), problem.discount] if problem.state else []
    derived = problem.derivation and problem.own_scenarios()
    history = history_of(problem)
    return {
        "recourse": problem.recourse.fingerprint,
        "rounded_recourse": problem.recourse.rounded_fingerprint,
        **_second_stage(problem.recourse),
        "first_stage": stage,
        "first_stage_rule": _first_stage_rule(problem),
        "history": history and digest(history.values, history.probabilities),
        **_distribution(problem, _MANY_DRAWS),
        "names": digest(np.frombuffer(names, np.uint8)),
        "maximize": problem.maximize,
        "constant": f"{problem.constant:.9g}",  # Excesses are shares of an objective that has it.
        "known": [*(known.names if known else ()), *carried],
        "daily_first_stage": _daily_first_stage(problem),
        "derived_scenarios": _rounded_digest(derived.values) if derived else None,
    }


def changes(workdir: Workdir, problem: TwoStageProblem) -> list[str]:
    """The keys of `identity` that show another distribution than the one last fitted here.

    A function is not drawn from many times, which would take longer than a solve.
    """
    return _differing(_last_identity(workdir), _distribution(problem, draws=0))


def comparable(
    stored: Mapping[str, Any], problem: TwoStageProblem, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """The `settings`, without those that follow from a history that is no longer the `stored` one.

    Unequal probabilities without dates state a distribution, so such a table is no history.
    """
    if stored.get("rounded_recourse") == settings["rounded_recourse"]:
        settings = {**settings, "recourse": stored["recourse"]}
    history, sign = history_of(problem), next((k for k in _OF_THE_HISTORY if k in stored), None)
    stated = history is None or (np.ptp(history.probabilities) and not history.dates)
    if stated or sign is None or stored[sign] == settings[sign]:
        return dict(settings)
    daily = ["first_stage"] if problem.known and problem.known.inputs else []
    moved = {*_OF_THE_HISTORY, *_OF_ITS_MODELS, *daily}
    return {key: value for key, value in settings.items() if key not in moved}


def pinned(folder: Path, kind: str = "data") -> dict[str, Any]:
    """The settings of a folder, if it has any."""
    path = folder / _SETTINGS
    settings = path.exists() and read_json(path, kind, FORMAT_VERSION).get("settings")
    return settings if isinstance(settings, dict) else {}


def settled(workdir: Workdir, recipe: Recipe, problem: TwoStageProblem) -> Recipe:
    """The recipe with its number of searches chosen. Where a release chose none, that stands."""
    stored = pinned(workdir.data(recipe))
    none = stored and not stored.get("searches") and not stored.get("searches_given")
    return dataclasses.replace(recipe, searches=0 if none else recipe.searches_for(problem))


def claim(
    workdir: Workdir,
    recipe: Recipe,
    problem: TwoStageProblem,
    current: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> None:
    """Tie the recipe's folder to `settings`, or refuse, and note the `current` identity.

    If only the history has changed, the results stay in use, and so does their identity.
    """
    data = workdir.data(recipe)
    with locked(workdir.root / "run.lock", wait=True):
        known = _last_identity(workdir)
        if not (data / _SETTINGS).exists():
            _require_same_source(data, settings)
        pin(data, "data", recipe, settings)
        model = comparable(known, problem, current)
        if _differing(known, model) if known else workdir.surrogate.exists():
            _retire(workdir, problem)
        elif len(model) < len(current):
            current = known
        note_problem(workdir, recipe, problem, current)


def note_problem(
    workdir: Workdir, recipe: Recipe, problem: TwoStageProblem, current: Mapping[str, Any]
) -> None:
    """Tell later commands which problem the directory's surrogate is for."""
    workdir.write("run", {"problem": problem.source, "recipe": recipe.name, "identity": current})


def pin(folder: Path, kind: str, recipe: Recipe, settings: Mapping[str, Any]) -> None:
    """Refuse a folder with other settings. An older one gains the settings that it lacks."""
    path = folder / _SETTINGS
    if changed := in_words(pinned(folder, kind), settings):
        raise InputError(
            f"{folder} was made with other settings: {changed}. Repeat the old ones to go on with "
            "it, or choose another `workdir`."
        )
    pin_settings(path, kind, FORMAT_VERSION, settings)
    if (folder / _LIMIT).exists():
        pin_limit(folder, recipe)
    if settings.keys() - (stored := pinned(folder, kind)).keys():
        write_json(path, kind, FORMAT_VERSION, {"settings": {**stored, **settings}})


def in_words(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """What has changed, without any digest, or nothing. Mere consequences are left out."""
    keys = _differing(stored, current := plain(current))
    idle = ["rounded_recourse", *["recourse"] * any(key.startswith("second_") for key in keys)]
    idle += ["first_stage"] * bool(stored.get("first_stage_rule"))
    idle += _OF_THE_HISTORY * bool(stored.get("history") and "history" not in keys)
    for vague in (idle, _OF_ITS_MODELS):
        keys = [key for key in keys if key not in vague] or keys
    words = {key: _IN_WORDS.get(key, f"{key} was {{}}, now {{}}") for key in keys}
    return "; ".join(dict.fromkeys(words[key].format(stored[key], current[key]) for key in keys))


def pin_head(workdir: Workdir, recipe: Recipe, data_settings: Mapping[str, Any]) -> None:
    """Tie the head's folder to the entire recipe, and to the labels that it starts from."""
    settings = dataclasses.asdict(recipe) | {"space": repr(sorted((recipe.space or {}).items()))}
    settings = {k: v for k, v in settings.items() if k not in ("time_limit", *EXECUTION)}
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
        for pattern in ("samples.npz", "cut.json", "labels-*", _LIMIT):
            for path in data.glob(pattern):
                path.unlink(missing_ok=True)


def _distribution(problem: TwoStageProblem, draws: int) -> dict[str, str]:
    """Digests of 200 draws, and of all of a table or else of so many `draws` of a function."""

    def drawn(count: int) -> str:
        return _rounded_digest(problem.sample(np.random.default_rng(0), count).values)

    if problem.known is not None:  # Features are in no scenario, and still choose a day's.
        full = digest(problem.known.history.values, problem.known.history.probabilities)
    else:
        full = problem.distribution.fingerprint or (drawn(draws) if draws else "")
    return {"distribution": drawn(200)} | ({"whole_distribution": full} if full else {})


def _second_stage(recourse: AnyRecourse) -> dict[str, str]:
    """Digests of the parts of a recourse's fingerprint, so that a refusal can name the part."""
    if not isinstance(recourse, Recourse):
        return {"second_function": recourse.fingerprint}
    rows = recourse.matrix, recourse.technology, recourse.row_lower, recourse.row_upper
    parts: dict[str, Any] = {"costs": [recourse.cost], "rows": rows}
    parts["bounds"] = recourse.lower, recourse.upper, recourse.integer
    return {f"second_{name}": digest(*arrays) for name, arrays in parts.items()}


def _first_stage_rule(problem: TwoStageProblem) -> str | None:
    """A digest of a first stage that known values set, in which the history plays no part."""
    if not (problem.known and (size := len(problem.known.inputs))):
        return None
    inputs = np.random.default_rng(0).uniform(1, 2, (1, size))
    stage = problem.known.stage(problem.first, inputs)
    return _rounded_digest(stage.cost, limits_of(stage))


def _daily_first_stage(problem: TwoStageProblem) -> str | None:
    """A digest of the first-stage entries that known values set, on each past day."""
    known, derivation = problem.known, problem.derivation
    if known is None or derivation is None:
        return None
    days = known.history.values[: _DRAWN_DAYS if known.history.drawn else None]
    inputs = known.first_inputs(derivation, days)
    entries = [targets for _, targets in sorted(known.targets.items())]
    return _rounded_digest(*(a for t in entries for a in (t.rows, t.columns, t.values(inputs))))


def _rounded_digest(*arrays: Array) -> str:
    """Of seven digits, since the last ones may depend on the machine."""
    return digest(*(array.astype(np.float32) for array in arrays))


def _differing(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [key for key, value in current.items() if stored.get(key, value) != value]


def _require_same_source(data: Path, settings: Mapping[str, Any]) -> None:
    """Before new labels are made, refuse fits and labels that were left behind by other ones."""
    if (data / "samples.npz").exists() or any(data.glob("anchors-*")):
        raise InputError(
            f"{data} has lost its {_SETTINGS}, so its labels may be of another problem. "
            "Remove that folder, or choose another `workdir`."
        )
    for head in sorted(path.parent for path in data.parent.glob(f"*/{_SETTINGS}")):
        stored = pinned(head, "fit")
        if (changed := in_words(stored, settings)) or "recourse" not in stored:
            why = f"differ: {changed}" if changed else "may have changed"
            raise InputError(
                f"{head} was fitted to labels that are gone, and the problem or settings {why}. "
                "Remove that folder too, or choose another `workdir`."
            )


def _last_identity(workdir: Workdir) -> Mapping[str, Any]:
    """That of the problem last fitted here, if known. Version 1 kept it only with the labels."""
    record = workdir.read("run") or {}
    if isinstance(record.get("identity"), dict):
        return record["identity"]
    return pinned(workdir.data(str(record.get("recipe"))))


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
