"""Keeps in a work directory what was worked out about a builder and its history, for a quick start.

These files are only a cache. One that is damaged, or of another version, is made again.
"""

import dataclasses
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike, read_npz, write_npz
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.cones import Cone
from neur2sp_jax.problem.contextual.regression import Forest, Form
from neur2sp_jax.problem.contextual.scenario_model import ModelChoice
from neur2sp_jax.problem.stage import Auxiliary
from neur2sp_jax.readers.builder.affine import AffineMap
from neur2sp_jax.readers.staging.varying_entries import Layout, VaryingEntries, _RowKey

VERSION = 1
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What `from_builder` learned from its builds.

    Attributes:
        key: A digest of the builder's code and of the arguments.
        parts: The fields of a `Dependence` that follow its builder.
        settled, unused: As `_Study.learn` gives them.
        read: The values that the builder looked up.
        seen, derived: The keys of the table's rows, and the entries that their builds gave.
    """

    key: str
    parts: tuple[Any, ...]
    settled: Array
    unused: list[str]
    read: frozenset[str]
    seen: Array
    derived: Array


_OF_A_BUILDER = (Analysis, Layout, VaryingEntries, _RowKey, Auxiliary, Cone, AffineMap)
_MAKERS: dict[str, Any] = {
    kind.__name__: kind for kind in (*_OF_A_BUILDER, ModelChoice, Form, Forest)
}
_MAKERS |= {
    kind.__name__: lambda *items, k=kind: k(items) for kind in (tuple, list, frozenset, dict)
}
_MAKERS["csr_array"] = lambda *parts: sp.csr_array(parts[:3], parts[3])


def keep(problem: TwoStageProblem, workdir: PathLike) -> None:
    """Store what is new about the problem. A regression that is not yet chosen is recalled."""
    folder, audit = Path(workdir), problem.derivation and problem.derivation.audit
    if analysis := getattr(audit, "unkept", lambda folder: None)(folder):
        _write(folder, "builder", analysis)
    if problem.known is not None:
        stored = recalled(folder, "regression", ModelChoice)
        choice = problem.known.conditional.settled(stored)
        if stored is None or stored.basis != choice.basis:
            _write(folder, "regression", choice)


def recalled(folder: Path, name: str, kind: type) -> Any:
    """The value of that `kind` in the file called `name`, or `None`."""
    try:
        _, arrays = read_npz(folder / f"{name}.npz", name, VERSION)
        found = _unpacked(json.loads(arrays["value"].tobytes()), arrays)
    except (InputError, LookupError, TypeError, ValueError, RecursionError):
        return None
    return found if isinstance(found, kind) else None


def _write(folder: Path, name: str, value: Any) -> None:
    arrays: dict[str, Array] = {}
    text = json.dumps(_packed(value, arrays))
    arrays["value"] = np.frombuffer(text.encode(), np.uint8)
    try:
        write_npz(folder / f"{name}.npz", name, VERSION, {}, arrays)
    except InputError as error:
        _log.warning("%s The next start will be no quicker.", error)


def _packed(value: Any, arrays: dict[str, Array]) -> Any:
    """As JSON, in which a list is the name of a type and its parts. Arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[str(len(arrays))] = value
        return ["array", str(len(arrays) - 1)]
    if sp.issparse(value):
        parts: Any = value.data, value.indices, value.indptr, value.shape
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, tuple | list | frozenset | dict):
        parts = value.items() if isinstance(value, dict) else value
    else:
        return value.item() if isinstance(value, np.generic) else value
    return [type(value).__name__, *(_packed(part, arrays) for part in parts)]


def _unpacked(value: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, list):
        return value
    if value[0] == "array":
        return arrays[value[1]]
    return _MAKERS[value[0]](*[_unpacked(part, arrays) for part in value[1:]])
