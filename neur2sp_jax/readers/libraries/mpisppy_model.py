"""A two-stage problem from a model written for mpi-sppy, or from a folder that it wrote.

A folder has `S.lp` or `S.mps`, and `S_nonants.json`, for each scenario `S`.
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import as_names, listed, natural_order
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import read_text
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.readers.libraries.reading import read_model
from neur2sp_jax.readers.smps.core import read_core
from neur2sp_jax.readers.staging.entries import as_random_values
from neur2sp_jax.readers.staging.linear_program import Program, split_stages
from neur2sp_jax.readers.staging.varying_entries import VaryingEntries

_TREE = "_nonants.json"
_MODELS = (".lp", ".mps")  # In mpi-sppy's order of preference.


@dataclass(frozen=True)
class Scenario:
    """One scenario's model. Its `probability` is a number, `"uniform"` or `None`.

    `first_stage` has `None` in the place of a surrogate variable, which is tied to no other.
    """

    name: str
    program: Program
    first_stage: Sequence[str | None]
    probability: Any


def from_mpisppy(
    scenario_creator: Callable[..., Any], names: Iterable[str], **arguments: Any
) -> TwoStageProblem:
    """Read the Pyomo models `scenario_creator(name, **arguments)`, one for each of `names`.

    The scenarios, with their probabilities, are the distribution and the default scenario set.
    The random values are the entries in which their models differ.
    """
    if not callable(scenario_creator):
        raise InputError("scenario_creator must be the function itself, not its module or result.")
    labels = as_names(names, "names", "['scen0', 'scen1']")
    scenarios = _read_each(labels, lambda name: _created(scenario_creator, name, arguments))
    titles = {scenario.program.name for scenario in scenarios} - {"model"}
    module = getattr(scenario_creator, "__module__", "").rpartition(".")[2].strip("_")
    return _joined(scenarios, titles.pop() if len(titles) == 1 else module or "model")


def _read_each(names: Sequence[str], read: Callable[[str], Scenario]) -> list[Scenario]:
    """Read the scenarios behind a progress bar. They share what equals the first."""
    scenarios: list[Scenario] = []
    with progress_bar("Reading scenarios", len(names)) as advance:
        for scenario in map(read, names):
            program, _ = scenario.program.deduplicated((scenarios or [scenario])[0].program)
            scenarios.append(replace(scenario, program=program))
            advance(1)
    return scenarios


def _check_two_stages(name: str, nodes: Sequence[str]) -> None:
    """Refuse a scenario that passes through any tree node but the root."""
    if len(nodes) > 1:
        raise InputError(
            f"The scenario {name} has {len(nodes) + 1} stages, with the nodes {listed(nodes)}. "
            "Only two stages are supported."
        )


def _joined(scenarios: Sequence[Scenario], name: str) -> TwoStageProblem:
    """The problem whose extensive form is mpi-sppy's.

    As there, a row or bound that differs between scenarios must hold in all of them, even if it
    has only first-stage variables.
    """
    places = _first_stage(scenarios)
    programs = [_aligned(scenario, places, scenarios[0].program) for scenario in scenarios]
    first = [variable for variable in places if variable is not None]
    varying = VaryingEntries.of(programs, set(first))
    columns = varying.layout.columns
    if missing := [variable for variable in first if variable not in columns]:
        raise InputError(f"The first-stage variable {missing[0]} is in no scenario's model.")
    if not len(varying.positions):  # One scenario, or copies of it: something must be random.
        usual = np.append(varying.usual[:-1], 0.0)
        varying = replace(varying, usual=usual, positions=np.array([len(usual) - 1]))

    program, entries = varying.program(name)
    random, table = as_random_values(entries, np.array(list(map(varying.values, programs))))
    distribution = ScenarioSet(
        table,
        [_probability(scenario, len(scenarios)) for scenario in scenarios],
        labels=[scenario.name for scenario in scenarios],
    )
    early = np.array([columns[variable] for variable in dict.fromkeys(first)], int)
    return split_stages(program, early, random, distribution)


def _first_stage(scenarios: Sequence[Scenario]) -> list[str | None]:
    """A name for each place in the scenarios' lists, by which alone mpi-sppy ties variables."""
    for scenario in scenarios:
        if len(scenario.first_stage) != len(scenarios[0].first_stage):
            raise InputError(
                f"The scenarios {scenarios[0].name} and {scenario.name} list different numbers of "
                "first-stage variables. Give every scenario the same ones, in the same order."
            )
    places = zip(*(scenario.first_stage for scenario in scenarios), strict=True)
    return [next(filter(None, names), None) for names in places]


def _aligned(scenario: Scenario, first: Sequence[str | None], model: Program) -> Program:
    """A scenario's program, with `first` as the names of its first-stage variables.

    Other variables that the `model` lacks take the names of those that only it has. Any pairing
    of second-stage variables is exact, and this one keeps a single copy of the recourse.
    """
    pairs = zip(scenario.first_stage, first, strict=True)
    tied = {(own, name) for own, name in pairs if own and name}
    renamed, shared = dict(tied), set(first)
    program = scenario.program.with_costs_of(renamed)
    if list(scenario.first_stage) == list(first):
        return program
    if not len(tied) == len(renamed) == len(set(renamed.values())):
        raise InputError(
            f"The scenario {scenario.name} repeats other first-stage variables in its list than "
            "the others do. List each once."
        )
    full, theirs = program.full, set(model.full.names) - shared
    taken = shared | (set(full.names) - set(renamed))
    for integer in (False, True):
        own, free = (
            [name for name, flag in zip(s.names, s.integer, strict=True) if flag == integer]
            for s in (full, model.full)
        )
        lone = [name for name in own if name not in renamed and name not in theirs]
        spare = [name for name in free if name not in taken]
        renamed |= {name: f"{name}:own" for name in lone if name in shared}
        renamed |= zip(lone, spare, strict=False)
    names = tuple(renamed.get(name, name) for name in full.names)
    return replace(program, full=replace(full, names=names))


def _created(creator: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Scenario:
    try:
        model = creator(name, **arguments)
    except Exception as error:
        raise InputError(
            f"scenario_creator({name!r}) raised {error!r}. Check the names and its arguments."
        ) from error
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(
            f"The model of {name} has no _mpisppy_node_list, so its first stage is unknown. Call "
            "sputils.attach_root_node in scenario_creator, or use from_builder."
        )
    _check_two_stages(name, [node.name for node in nodes])
    shared = [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]
    probability = getattr(model, "_mpisppy_probability", None)
    untied = set(map(id, getattr(nodes[0], "surrogate_vardatas", ())))
    first_stage = [None if id(variable) in untied else variable.name for variable in shared]
    program = read_model(model, [variable for variable in first_stage if variable])
    return Scenario(name, program, first_stage, probability)


def _probability(scenario: Scenario, count: int) -> float:
    given = scenario.probability
    if given is None or given == "uniform":
        return 1 / count
    if isinstance(given, bool) or not isinstance(given, Real):
        raise InputError(
            f"The scenario {scenario.name} has the probability {given!r:.40}. Give a number or "
            "'uniform'."
        )
    return float(given)


def is_folder(path: PathLike) -> bool:
    """Whether `path` is a folder with any of mpi-sppy's scenario files."""
    return Path(path).is_dir() and any(Path(path).glob(f"*{_TREE}"))


def read_folder(path: PathLike) -> TwoStageProblem:
    """The problem in a folder. Its scenarios are the distribution and the default set."""
    folder = Path(path)
    if not is_folder(folder):
        raise InputError(
            f"{folder} is not a folder of mpi-sppy's scenario files. It needs S{_TREE}, and S.lp "
            "or S.mps, for each scenario S."
        )
    names = {file.name.removesuffix(_TREE) for file in folder.glob(f"*{_TREE}")}
    names |= {file.stem for suffix in _MODELS for file in folder.glob(f"*{suffix}")}
    visible = sorted((name for name in names if not name.startswith(".")), key=natural_order)
    scenarios = _read_each(visible, lambda name: _read_scenario(folder, name))
    spelled = {_plain(name): name for s in scenarios for name in s.program.full.names}
    spelled |= {name: name for scenario in scenarios for name in scenario.program.full.names}

    def find(name: str) -> str:
        return spelled.get(name) or spelled.get(_plain(name), name)

    scenarios = [
        replace(s, first_stage=[find(name) for name in s.first_stage if name]) for s in scenarios
    ]
    return _joined(scenarios, folder.resolve().name)


def _plain(name: str) -> str:
    """mpi-sppy takes `x(1)` and `x_1_` for the same variable."""
    return re.sub(r"[()]", "_", name)


def _read_scenario(folder: Path, name: str) -> Scenario:
    tree = folder / f"{name}{_TREE}"
    models = [file for suffix in _MODELS if (file := folder / f"{name}{suffix}").is_file()]
    if not models or not tree.is_file():
        lacking = tree.name if models else f"{name}.lp or {name}.mps"
        raise InputError(f"{folder} has no {lacking}. Add it, or remove that scenario's files.")
    text = read_text(tree)
    try:
        content = json.loads(text)
        probability, nodes = content["scenarioData"]["scenProb"], content["treeData"]["nodes"]
        first = nodes["ROOT"]["nonAnts"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{tree} is not in mpi-sppy's form ({error!r:.100}). It must be JSON with "
            "scenarioData.scenProb and treeData.nodes.ROOT.nonAnts."
        ) from None
    _check_two_stages(name, list(nodes))
    variables = as_names(first, f"nonAnts in {tree}", '["x(1)", "x(2)"]')
    return Scenario(name, read_core(models[0], name).program, variables, probability)
