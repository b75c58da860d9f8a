"""Reads a linopy model as arrays, without importing linopy.

linopy numbers each variable and each row with a label, and marks a masked one with -1.
"""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program
from neur2sp_jax.naming import distinct, listed
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel


def read_linopy(model: Any) -> Program:
    """A linear model, with its variables and rows in the model's order."""
    flat = by_label(model)
    (columns, names), (rows, row_names) = _members(model.variables), _members(model.constraints)
    whole = Stage(
        flat.cost[columns],
        flat.matrix[rows][:, columns],
        row_lower=flat.row_lower[rows],
        row_upper=flat.row_upper[rows],
        lower=flat.lower[columns],
        upper=flat.upper[columns],
        integer=flat.integer[columns],
        names=names,
        row_names=row_names,
    )
    return Program(whole, model.objective.sense == "max", 0.0, "model")


def by_label(model: Any) -> LinearModel:
    """The model's numbers, indexed by label, with costs in the user's sign.

    The last column and row stand for the label -1: they are empty, and have no limits.
    """
    _check_linear(model)
    width, height = label_count(model.variables), label_count(model.constraints)
    lower, upper, integer = np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width, bool)
    for name, variable in model.variables.items():
        labels = variable.labels
        live = labels.values >= 0
        own = labels.values[live]
        lower[own], upper[own] = (_like(b, labels)[live] for b in (variable.lower, variable.upper))
        integer[own] = variable.attrs["integer"] or variable.attrs["binary"]
        _require_numbers(f"The variable {name} has a bound", lower[own], upper[own])

    low, high = np.full(height, -np.inf), np.full(height, np.inf)
    entries = []
    for name, constraint in model.constraints.items():
        data = constraint.data
        labels, order = data["labels"], (*data["labels"].dims, constraint.term_dim)
        columns, values = (data[key].transpose(*order).values for key in ("vars", "coeffs"))
        live = (labels.values >= 0) & (columns >= 0).any(axis=-1)  # linopy drops the others too.
        own, (sign, side) = labels.values[live], (_like(data[k], labels) for k in ("sign", "rhs"))
        low[own] = np.where(sign[live] == "<=", -np.inf, side[live])
        high[own] = np.where(sign[live] == ">=", np.inf, side[live])
        _require_numbers(f"The constraint {name} has a right-hand side", side[live])
        used = live[..., None] & _is_term(columns, values)
        rows = np.broadcast_to(labels.values[..., None], used.shape)
        entries.append((values[used], rows[used], columns[used]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sp.csr_array((values.astype(float), (rows, columns)), (height, width))
    matrix.eliminate_zeros()

    columns, values = (getattr(model.objective, key).values.ravel() for key in ("vars", "coeffs"))
    used = _is_term(columns, values)
    cost = np.bincount(columns[used], values[used], width).astype(float)
    return LinearModel(cost, matrix, low, high, lower, upper, integer)


def label_count(families: Any) -> int:
    """The length of an array by label, with a last place for -1."""
    return 2 + max(int(family.labels.values.max(initial=-1)) for _, family in families.items())


def member_names(name: str, labels: Any, without: str | None = None) -> list[str]:
    """`name[i,j]` for each place in a family's labels, leaving out the dimension `without`."""
    axes = [
        [
            ",".join(map(str, key if isinstance(key, tuple) else [key]))
            for key in labels.get_index(d)
        ]
        for d in labels.dims
        if d != without
    ]
    return [f"{name}[{','.join(key)}]" for key in itertools.product(*axes)] if axes else [name]


def _members(families: Any) -> tuple[Array, list[str]]:
    labels = np.concatenate([family.labels.values.ravel() for _, family in families.items()])
    names = [n for name, family in families.items() for n in member_names(name, family.labels)]
    return labels[labels >= 0], distinct(list(itertools.compress(names, labels >= 0)))


def _like(values: Any, labels: Any) -> Array:
    return values.variable.set_dims(labels.sizes).transpose(*labels.dims).values


def _is_term(columns: Array, values: Array) -> Array:
    return (columns >= 0) & (values != 0) & ~np.isnan(values)


def _require_numbers(what: str, *arrays: Array) -> None:
    if any(np.isnan(np.asarray(values, float)).any() for values in arrays):
        raise InputError(f"{what} that is NaN. Fill it in, or mask that member.")


def _check_linear(model: Any) -> None:
    if not len(model.variables) or not len(model.constraints):
        raise InputError("The model has no variables or no constraints. Build it first.")
    if model.objective.is_quadratic:
        factors = model.objective.expression.vars.transpose("_factor", ...).values.reshape(2, -1)
        squared = factors[:, (factors >= 0).all(axis=0)]
        names = [n for n, v in model.variables.items() if np.isin(v.labels.values, squared).any()]
        raise InputError(
            f"The objective has a quadratic cost on {listed(names)}. Only linear costs are "
            "supported, so replace it with linear pieces."
        )
    for name, variable in model.variables.items():
        if variable.attrs.get("sos_type"):
            raise InputError(
                f"The variable {name} has an SOS constraint. Call model.apply_sos_reformulation() "
                "to write it with binaries."
            )
        if variable.attrs.get("semi_continuous"):
            raise InputError(f"The variable {name} is semi-continuous. Model it with a binary.")
    for name, constraint in model.constraints.items():
        if constraint.is_indicator:
            raise InputError(f"{name} is an indicator constraint. Write it as a linear row.")
