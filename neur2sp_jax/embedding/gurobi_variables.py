"""Reads gurobipy's containers and their variables' bounds, without importing gurobipy."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem.stage import INFINITY


def flatten(objects: Any) -> list[Any]:
    """The variables or constraints in a matrix object, a dictionary, a list or any nest of them."""
    if hasattr(objects, "tolist"):
        objects = objects.tolist()
    if isinstance(objects, Mapping):
        objects = list(objects.values())
    if isinstance(objects, str) or not isinstance(objects, Iterable):
        return [objects]
    return [item for part in objects for item in flatten(part)]


def variable_bounds(model: Any, variables: list[Any]) -> tuple[Array, Array]:
    """Lower and upper bounds, with binaries held to `[0, 1]` and true infinities."""
    lower, upper = (np.array(model.getAttr(side, variables), float) for side in ("LB", "UB"))
    binary = np.array(model.getAttr("VType", variables)) == "B"
    lower, upper = (
        np.where(lower <= -INFINITY, -np.inf, lower),
        np.where(upper >= INFINITY, np.inf, upper),
    )
    return np.where(binary, np.maximum(lower, 0), lower), np.where(
        binary, np.minimum(upper, 1), upper
    )
