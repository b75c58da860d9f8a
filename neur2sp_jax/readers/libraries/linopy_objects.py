"""Reads a linopy model as arrays, without importing linopy.

linopy numbers each variable and each row with a label, and marks a masked one with -1.
"""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.hessians import among, of_products
from neur2sp_jax.problem.stage import Auxiliary
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.solvers import LinearModel


def read_linopy(model: Any) -> Program:
    """A model, with its variables and rows in the model's order."""
    flat = by_label(model)
    (columns, names), (rows, row_names) = _members(model.variables), _members(model.constraints)
    full = Stage(
        flat.cost[columns],
        flat.matrix[rows][:, columns],
        row_lower=flat.row_lower[rows],
        row_upper=flat.row_upper[rows],
        lower=flat.lower[columns],
        upper=flat.upper[columns],
        integer=flat.integer[columns],
        names=names,
        row_names=row_names,
        hessian=among(flat.hessian, columns),
        auxiliary=defining_rows(model, row_names, rows),
    )
    return Program(full, model.objective.sense == "max", 0.0, "model")


def defining_rows(model: Any, names: list[str], labels: Array) -> Auxiliary:
    """Those of the rows `names`, with these `labels`, that linopy added for a curve or an SOS."""
    curves = getattr(model, "_piecewise_formulations", {}).values()
    families = [name for curve in curves for name in curve.constraint_names]
    families += getattr(getattr(model, "_sos_reformulation_state", None), "added_constraints", [])
    own = (row.labels.values.ravel() for name, row in model.constraints.items() if name in families)
    added = np.isin(labels, np.concatenate([[], *own])) & (labels >= 0)
    return Auxiliary(rows=frozenset(itertools.compress(names, added)))


def by_label(model: Any) -> LinearModel:
    """The model's numbers, indexed by label, with costs in the user's sign.

    The last column and row stand for the label -1: they are empty, and have no limits.
    """
    _check_supported(model)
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
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for name, constraint in model.constraints.items():
        data = constraint.data
        labels, order = data["labels"], (*data["labels"].dims, constraint.term_dim)
        columns, values = (data[key].transpose(*order).values for key in ("vars", "coeffs"))
        live = (labels.values >= 0) & (columns >= 0).any(axis=-1)  # linopy drops the others too.
        own, (sign, rhs) = labels.values[live], (_like(data[k], labels) for k in ("sign", "rhs"))
        low[own] = np.where(sign[live] == "<=", -np.inf, rhs[live])
        high[own] = np.where(sign[live] == ">=", np.inf, rhs[live])
        _require_numbers(f"The constraint {name} has a right-hand side", rhs[live])
        used = live[..., None] & _is_term(columns, values)
        rows = np.broadcast_to(labels.values[..., None], used.shape)
        entries.append((values[used], rows[used], columns[used]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sp.csr_array((values.astype(float), (rows, columns)), (height, width))
    matrix.eliminate_zeros()

    cost, hessian = _objective(model.objective, width)
    return LinearModel(cost, matrix, low, high, lower, upper, integer, hessian)


def _objective(objective: Any, width: int) -> tuple[Array, Sparse | None]:
    """A quadratic objective gives each term two factors, of which a linear term lacks one."""
    labels, values = objective.vars, objective.coeffs.values.ravel()
    if objective.is_quadratic:
        labels = labels.transpose("_factor", *objective.coeffs.dims)
    factors = labels.values.reshape(1 + objective.is_quadratic, len(values))
    used = _is_term(factors.max(axis=0), values)
    paired = used & ((factors >= 0).sum(axis=0) == 2)
    cost = np.bincount(factors.max(axis=0)[used & ~paired], values[used & ~paired], width)
    hessian = of_products(factors[0, paired], factors[-1, paired], values[paired], width)
    return cost.astype(float), hessian


def label_count(families: Any) -> int:
    """The length of an array by label, with a last place for -1."""
    return 2 + int(_labels(families).max(initial=-1))


def member_names(name: str, labels: Any, without: str | None = None) -> list[str]:
    """`name[i,j]` for each place in a family's labels, leaving out the dimension `without`."""
    indexes = [labels.get_index(d) for d in labels.dims if d != without]
    axes = [[",".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in i] for i in indexes]
    return [f"{name}[{','.join(key)}]" for key in itertools.product(*axes)] if axes else [name]


def _labels(families: Any) -> Array:
    parts = (family.labels.values.ravel() for _, family in families.items())
    return np.concatenate([np.zeros(0, int), *parts])


def _members(families: Any) -> tuple[Array, list[str]]:
    labels = _labels(families)
    names = [n for name, family in families.items() for n in member_names(name, family.labels)]
    return labels[labels >= 0], distinct(list(itertools.compress(names, labels >= 0)))


def _like(values: Any, labels: Any) -> Array:
    return values.variable.set_dims(labels.sizes).transpose(*labels.dims).values


def _is_term(columns: Array, values: Array) -> Array:
    return (columns >= 0) & (values != 0) & ~np.isnan(values)


def _require_numbers(what: str, *arrays: Array) -> None:
    if any(np.isnan(np.asarray(values, float)).any() for values in arrays):
        raise InputError(f"{what} that is NaN. Fill it in, or mask that member.")


def _check_supported(model: Any) -> None:
    if not len(model.variables):
        raise InputError("The model has no variables. Build it first.")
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
