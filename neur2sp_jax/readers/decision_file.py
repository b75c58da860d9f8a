"""A first-stage decision in a file: JSON as `solve` prints it, or a table of names and values."""

from collections.abc import Sequence
from typing import Any

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.tables.vectors import named_vector


def read_decision(
    path: PathLike, names: Sequence[str], decimal: str | None = None, ignore: Any = ()
) -> Array:
    """The values of `names`, in that order."""
    return named_vector(path, names, "The decision", decimal, ignore)
