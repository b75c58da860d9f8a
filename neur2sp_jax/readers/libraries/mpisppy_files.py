"""mpi-sppy's folders: `S.lp` or `S.mps`, and `S_nonants.json`, for each scenario `S`."""

import json
import re
from dataclasses import replace
from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import as_names, natural_order
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import read_text
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.readers.libraries.mpisppy_model import (
    Scenario,
    check_two_stages,
    join_scenarios,
    read_each,
)
from neur2sp_jax.readers.smps.core import read_core

_TREE = "_nonants.json"
_MODELS = (".lp", ".mps")  # In mpi-sppy's order of preference.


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
    scenarios = read_each(visible, lambda name: _read_scenario(folder, name))
    spelled = {_plain(name): name for s in scenarios for name in s.program.full.names}
    spelled |= {name: name for scenario in scenarios for name in scenario.program.full.names}

    def find(name: str) -> str:
        return spelled.get(name) or spelled.get(_plain(name), name)

    scenarios = [
        replace(s, first_stage=[find(name) for name in s.first_stage if name]) for s in scenarios
    ]
    return join_scenarios(scenarios, folder.resolve().name)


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
    check_two_stages(name, list(nodes))
    variables = as_names(first, f"nonAnts in {tree}", '["x(1)", "x(2)"]')
    return Scenario(name, read_core(models[0], name).program, variables, probability)
