"""A two-stage problem from a gurobipy model of one scenario."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program, Randomness, split_stages
from neur2sp_jax.frontends.gurobi_objects import flatten, variable_bounds
from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem

_UNSUPPORTED = {
    "NumQNZs": "quadratic terms in its objective",
    "NumQConstrs": "quadratic constraints",
    "NumSOS": "SOS constraints",
    "NumGenConstrs": "general constraints",
    "NumPWLObjVars": "a piecewise-linear objective",
    "IsMultiObj": "several objectives",
}
_SIDES = {"<": ("row_upper",), ">": ("row_lower",), "=": ("row_lower", "row_upper")}


def from_gurobi(
    model: Any,
    first_stage: Any,
    random: Sequence[RandomEntry],
    distribution: Any,
    *,
    name: str | None = None,
) -> TwoStageProblem:
    """Read a linear gurobipy model that holds the first stage and one copy of the recourse.

    Args:
        first_stage: The first-stage variables: an `MVar`, a `tupledict`, or a list of either.
        random: What is random. Each entry's `row` is a constraint and its `column` a variable, or
            the name of one. A random `rhs` replaces the constraint's `RHS` attribute.
        distribution: As for `TwoStageProblem`.
    """
    model.update()
    for attribute, what in _UNSUPPORTED.items():
        if model.getAttr(attribute):
            raise InputError(f"The model has {what}. Only linear models are supported.")
    variables, constraints = model.getVars(), model.getConstrs()
    if not variables or not constraints:
        raise InputError("The model has no variables or no constraints. Build it first.")
    kinds = np.array(model.getAttr("VType", variables))
    if np.isin(kinds, ("S", "N")).any():
        raise InputError("The model has semi-continuous variables. Model them with binaries.")
    senses, rhs = (np.array(model.getAttr(key, constraints)) for key in ("Sense", "RHS"))
    lower, upper = variable_bounds(model, variables)
    whole = Stage(
        model.getAttr("Obj", variables),
        model.getA(),
        row_lower=np.where(senses == "<", -np.inf, rhs),
        row_upper=np.where(senses == ">", np.inf, rhs),
        lower=lower,
        upper=upper,
        integer=kinds != "C",
        names=_distinct(model.getAttr("VarName", variables)),
        row_names=_distinct(model.getAttr("ConstrName", constraints)),
    )
    first = [_index(item, variables, whole.names, "variable") for item in flatten(first_stage)]
    entries = []
    for entry in random:
        if not isinstance(entry, RandomEntry):
            raise InputError(f"random must be a list of RandomEntry; it holds {entry!r}.")
        in_matrix = entry.kind in ("coefficient", "technology", "recourse")
        row = column = -1
        if entry.kind not in ("cost", "lower", "upper"):
            row = _index(entry.row, constraints, whole.row_names, "constraint")
        if in_matrix or row < 0:
            column = _index(entry.column, variables, whole.names, "variable")
        sides = _SIDES[senses[row]] if entry.kind == "rhs" else (entry.kind,)
        entries += [
            Randomness(entry.name, kind, row, column, entry.scale, entry.offset)
            for kind in (("coefficient",) if in_matrix else sides)
        ]
    program = Program(whole, model.ModelSense < 0, model.ObjCon, name or model.ModelName or "model")
    return split_stages(program, np.array(list(dict.fromkeys(first)), int), entries, distribution)


def _distinct(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}#{index}" for index, name in enumerate(names)]


def _index(item: Any, members: list[Any], names: tuple[str, ...], what: str) -> int:
    if isinstance(item, str) and item in names:
        return names.index(item)
    single = flatten(item)
    if len(single) == 1 and type(single[0]) is type(members[0]):
        index = single[0].index
        if 0 <= index < len(members) and members[index].sameAs(single[0]):
            return int(index)
    raise InputError(f"{item!r:.80} is not one {what} of this model. Give one, or its name.")
