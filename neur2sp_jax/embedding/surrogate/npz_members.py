"""Dataclasses of arrays and CSR matrices, as the members of an `.npz` file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array

_CSR = ("data", "indices", "indptr", "shape")


def stored_parts(**parts: Any) -> dict[str, Array]:
    """Each field as `part.field`, or a matrix as four such arrays. A part may be `None`."""
    arrays: dict[str, Array] = {}
    for name, part in parts.items():
        for item in fields(part) if part is not None else ():
            key, value = f"{name}.{item.name}", getattr(part, item.name)
            if sp.issparse(value):
                arrays |= {f"{key}.{piece}": np.asarray(getattr(value, piece)) for piece in _CSR}
            elif value is not None:
                arrays[key] = value
    return arrays


def read_part(arrays: Mapping[str, Array], name: str, kind: Any) -> Any:
    """The part `name`, or `None` if there is none. A damaged one raises a built-in error."""
    own = [value for key, value in arrays.items() if key.startswith(f"{name}.")]
    if not all(np.isfinite(value).all() for value in own):
        raise ValueError(f"{name} holds a value that is not finite")
    if not own:
        return None
    keys = {item.name: f"{name}.{item.name}" for item in fields(kind)}
    for item in fields(kind):  # A matrix that may be `None` is then not stored.
        if item.default is None and f"{keys[item.name]}.indptr" not in arrays:
            del keys[item.name]
    return kind(**{field: _field(arrays, key) for field, key in keys.items()})


def _field(arrays: Mapping[str, Array], key: str) -> Any:
    if f"{key}.indptr" not in arrays:
        return arrays[key]
    *entries, shape = (arrays[f"{key}.{piece}"] for piece in _CSR)
    matrix = sp.csr_array(tuple(entries), tuple(shape))
    matrix.check_format()
    return matrix
