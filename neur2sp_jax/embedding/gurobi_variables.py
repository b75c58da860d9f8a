"""What a gurobipy model says about some of its variables. The readers use this too."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.problem.stage import Stage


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
    bounds = np.array([model.getAttr(side, variables) for side in ("LB", "UB")], float)
    lower, upper = np.where(abs(bounds) >= INFINITE, np.copysign(np.inf, bounds), bounds)
    binary = np.array(model.getAttr("VType", variables)) == "B"
    lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
    return lower, upper


def own_stage(model: Any, inputs: list[Any], bounds: tuple[Array, Array]) -> Stage:
    """What the model says so far about `x` alone: its costs to minimise, its rows and its kinds."""
    cost = model.ModelSense * np.array(model.getAttr("Obj", inputs))
    integer = np.isin(model.getAttr("VType", inputs), ("B", "I"))
    limits: dict[str, Any] = {"lower": bounds[0], "upper": bounds[1], "integer": integer}
    if not model.NumConstrs:
        return Stage(cost, **limits)
    matrix = sp.csr_array(model.getA())
    own = matrix[:, [variable.index for variable in inputs]]
    kept = (np.diff(own.indptr) == np.diff(matrix.indptr)) & (np.diff(own.indptr) > 0)
    senses, rhs = (np.array(model.getAttr(key))[kept] for key in ("Sense", "RHS"))
    lower, upper = np.where(senses == "<", -np.inf, rhs), np.where(senses == ">", np.inf, rhs)
    return Stage(cost, own[kept], row_lower=lower, row_upper=upper, **limits)
