"""The investment problem of Schultz, Stougie and van der Vlerk (1998), example 7.3."""

import math

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import (
    Independent,
    RandomEntry,
    ScenarioSet,
    Stage,
    TwoStageProblem,
    Uniform,
)

_RESOURCE = Uniform(5.0, 15.0)


def invp(*, binary: bool, identity: bool) -> TwoStageProblem:
    """Two continuous investments now; a two-row knapsack on what they leave later."""
    second = Stage(
        [-16, -19, -23, -28],
        [[2, 3, 4, 5], [6, 1, 3, 2]],
        row_upper=10,
        upper=1 if binary else np.inf,
        integer=True,
    )
    return TwoStageProblem(
        Stage([-1.5, -4], upper=5, names=["x1", "x2"]),
        second,
        np.eye(2) if identity else np.array([[2, 1], [1, 2]]) / 3,
        [RandomEntry("xi1", "rhs", row=0), RandomEntry("xi2", "rhs", row=1)],
        Independent((_RESOURCE, _RESOURCE)),
        name=f"invp_{'b' if binary else 'i'}_{'e' if identity else 'h'}",
        test_sets=_grid,
    )


def _grid(size: int, index: int) -> ScenarioSet:
    side = math.isqrt(size)
    if side * side != size or index != 0:
        raise InputError(
            f"INVP has one test set, a square grid, for each square size, and {size}:{index} is "
            f"not one. Try {max(side, 2) ** 2}, or give the scenarios in a file."
        )
    axis = np.linspace(_RESOURCE.low, _RESOURCE.high, side)
    return ScenarioSet(np.column_stack([np.repeat(axis, side), np.tile(axis, side)]))
