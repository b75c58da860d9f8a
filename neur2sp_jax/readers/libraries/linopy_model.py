"""A two-stage problem from one linopy model that holds every scenario."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, as_floats, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.hessians import curved
from neur2sp_jax.problem.scenarios.sets import normalised
from neur2sp_jax.problem.stage import rows_as_bounds
from neur2sp_jax.readers.libraries.linopy_objects import by_label, defining_rows
from neur2sp_jax.readers.libraries.linopy_slices import Members, Slices, slice_model, sliced_hessian
from neur2sp_jax.readers.staging.entries import KINDS, EntryIndex, as_random_values, same
from neur2sp_jax.readers.staging.linear_program import Program, split_stages
from neur2sp_jax.solvers import LinearModel


def from_linopy(
    model: Any, dimension: str = "scenario", probabilities: Any = None, *, name: str = "model"
) -> TwoStageProblem:
    """Slice a linopy model along `dimension`. Variables without it are the first stage.

    The scenarios are the distribution and the default set, and the random values are the entries
    in which they differ. The problem's optimum is the model's.

    Args:
        probabilities: Those by which the objective already weights the scenarios, by label or in
            order. They are divided out of the costs. The default is equal ones.
    """
    if not hasattr(getattr(model, "objective", None), "is_quadratic"):
        raise InputError(
            f"`model` must be a linopy Model, not {type(model).__name__}. For a PyPSA network use "
            "from_pypsa, and for a function that builds one scenario, from_builder."
        )
    flat = by_label(model)
    slices = slice_model(model, flat.matrix, dimension)
    weights = _probabilities(probabilities, slices.scenarios)
    return sliced_problem(model, flat, slices, weights, name)


def sliced_problem(
    model: Any, flat: LinearModel, slices: Slices, weights: Array, name: str
) -> TwoStageProblem:
    """The problem whose extensive form is `flat`, the numbers of `model`. Costs carry `weights`."""
    flat, slices = _with_bound_rows(flat, slices)
    index, table = _vectors(flat, slices, weights)
    _tighten_first_stage_rows(index, table, slices.first)
    differing = np.flatnonzero(~same(table, table[0]).all(axis=0))
    if not len(differing):  # One scenario, or copies of it: something must be random.
        differing = np.delete(np.arange(len(index.names)), slices.first)[:1]  # So a cost is.
    entries = [index.entry(position) for position in differing.tolist()]
    random, values = as_random_values(entries, table[:, differing])
    added = defining_rows(model, slices.rows.names, slices.rows.labels.max(axis=0))
    full = index.stage(table[0], flat.integer[slices.columns.labels.max(axis=0)], added)
    scenarios = ScenarioSet(values, weights, labels=slices.scenarios)
    program = Program(full, model.objective.sense == "max", 0.0, name)
    problem = split_stages(program, slices.first, random, scenarios)
    return replace(problem, first=rows_as_bounds(problem.first))


def _probabilities(given: Any, scenarios: list[Any]) -> Array:
    if given is None:
        return np.full(len(scenarios), 1 / len(scenarios))
    if hasattr(given, "to_series") and given.ndim == 1 and hasattr(given, "coords"):
        given = given.to_series() if given.indexes else given.values
    if hasattr(given, "columns") and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if hasattr(given, "items"):
        known = {str(label): weight for label, weight in given.items()}
        if known.keys() != set(map(str, scenarios)):
            raise InputError(
                f"`probabilities` has the labels {listed(known)}. Give it those of the scenarios: "
                f"{listed(map(str, scenarios))}."
            )
        given = [known[str(scenario)] for scenario in scenarios]
    weights = as_floats(given, "`probabilities`")
    if weights.shape != (len(scenarios),):
        raise InputError(
            f"`probabilities` has shape {weights.shape}; expected {len(scenarios)} values, one for "
            "each scenario."
        )
    return normalised(weights, "The probabilities")


def _with_bound_rows(flat: LinearModel, slices: Slices) -> tuple[LinearModel, Slices]:
    """A bound that is infinite only in some scenarios becomes a row that only the others have."""
    labels, rows = slices.columns.labels, slices.rows
    for side, none in (("lower", -np.inf), ("upper", np.inf)):
        bounds = getattr(flat, side).copy()
        finite = np.isfinite(bounds[labels])
        mixed = np.flatnonzero(finite.any(axis=0) & (~finite & (labels >= 0)).any(axis=0))
        if not len(mixed):
            continue
        held = labels[:, mixed][finite[:, mixed]]
        added = np.full((len(labels), len(mixed)), -1)
        added[finite[:, mixed]] = len(flat.row_lower) + np.arange(len(held))
        picked = sp.eye_array(len(bounds), format="csr")[held]
        flat = flat.with_rows(picked, **{side: bounds[held]}).with_rows(np.zeros((1, 1)))
        bounds[held] = none
        flat = replace(flat, lower=bounds) if side == "lower" else replace(flat, upper=bounds)
        names = [*rows.names, *(f"{slices.columns.names[column]}:{side}" for column in mixed)]
        rows = Members(distinct(names), np.hstack([rows.labels, added]))
    return flat, replace(slices, rows=rows)


def _vectors(flat: LinearModel, slices: Slices, weights: Array) -> tuple[EntryIndex, Array]:
    """Each scenario's vector. A variable or row that a scenario lacks has no effect in it."""
    columns, rows = slices.columns.labels, slices.rows.labels
    count, width = columns.shape
    low, high = flat.row_lower[rows], flat.row_upper[rows]
    there = np.isfinite(low) | np.isfinite(high)
    for rhs in (low, high):
        limited = np.isfinite(rhs).any(axis=0)
        if (mixed := (there & np.isinf(rhs)).any(axis=0) & limited).any():
            raise InputError(
                f"The constraint {slices.rows.names[mixed.argmax()]} has another sign in some "
                "scenarios. Write it as one masked constraint for each sign."
            )
        rhs[~there & limited] = 0.0

    position = np.zeros(len(flat.cost), np.int64)
    position[columns] = np.arange(width)
    stacked = flat.matrix[np.where(there, rows, -1).ravel()]
    scenario, row = np.divmod(entry_rows(stacked).astype(np.int64), rows.shape[1])
    places, place = np.unique(row * width + position[stacked.indices], return_inverse=True)
    coefficients = np.zeros((count, len(places)))
    coefficients[scenario, place] = stacked.data

    shares = np.repeat(weights[:, None], width, axis=1)
    shares[:, slices.first] = 1.0
    costly = (flat.cost != 0) | curved(flat.hessian, len(flat.cost))
    if (unweighted := (shares == 0) & costly[columns]).any():
        raise InputError(
            f"The scenario {slices.scenarios[unweighted.any(axis=1).argmax()]} has the probability "
            "0, yet it has costs. Give the probabilities that the objective is weighted by."
        )
    bounded = np.where(columns >= 0, columns, columns.max(axis=0))
    pairs, hessians = sliced_hessian(flat.hessian, slices, weights)
    values = {
        "cost": flat.cost[columns] / np.where(shares > 0, shares, 1.0),
        "lower": flat.lower[bounded],
        "upper": flat.upper[bounded],
        "row_lower": low,
        "row_upper": high,
        "coefficient": coefficients,
        "hessian": hessians,
        "constant": np.zeros((count, 1)),
    }
    index = EntryIndex(slices.columns.names, slices.rows.names, places, pairs[0] * width + pairs[1])
    return index, np.hstack([values[kind] for kind in KINDS])


def _tighten_first_stage_rows(index: EntryIndex, table: Array, first: Array) -> None:
    """A row on the first stage alone holds in every scenario, so only its tightest limits count."""
    low, high, entries = (
        table[:, index.parts[k]] for k in ("row_lower", "row_upper", "coefficient")
    )
    rows, columns = np.divmod(index.places, len(index.names))
    there = np.zeros(low.shape, bool)
    np.logical_or.at(there.T, rows, (entries != 0).T)
    usual = entries[there.argmax(axis=0)[rows], np.arange(len(rows))]
    varies = ((entries != usual) & there[:, rows]).any(axis=0)
    early: Any = there.any(axis=0) & (there | (low <= 0) & (high >= 0)).all(axis=0)
    early[rows[varies | ~np.isin(columns, first)]] = False
    low[:, early] = np.where(there, low, -np.inf)[:, early].max(axis=0)
    high[:, early] = np.where(there, high, np.inf)[:, early].min(axis=0)
    entries[:, early[rows]] = usual[early[rows]]
