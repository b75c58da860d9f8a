"""A model with cones or products, solved again and again with some of its variables held."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.cones import SEMIDEFINITE
from neur2sp_jax.problem.hessians import NotConvex, among, as_hessian, squares
from neur2sp_jax.solvers.backends.clarabel import ConicArrays
from neur2sp_jax.solvers.licence import NoLicence
from neur2sp_jax.solvers.model import (
    LinearModel,
    QuadraticRow,
    Request,
    Result,
    SolverOptions,
    Status,
)
from neur2sp_jax.solvers.session import Session

_OPTIONS = SolverOptions(work_limit=60.0)


def is_convex_cost(hessian: Sparse | None) -> bool:
    """Whether a minimised cost with this Hessian is convex."""
    try:
        return hessian is None or squares(hessian) is not None
    except NotConvex:
        return False


class HeldModel:
    """`model` with the further rows `products`, as a function of the variables `held`.

    Attributes:
        convex: Whether that function is, since the model is convex and has no other integers.
    """

    def __init__(self, model: LinearModel, products: Sequence[QuadraticRow], held: Array) -> None:
        self._full, self._products, self._held = model, products, held
        self._free = free = np.delete(np.arange(len(model.cost)), held)
        vectors = {key: getattr(model, key)[free] for key in ("cost", "lower", "upper", "integer")}
        hessian = as_hessian(among(model.hessian, free), len(free))
        self._model = replace(model, matrix=model.matrix[:, free], hessian=hessian, **vectors)
        self._powers = {cone.power for cone in model.cones.members} if model.cones else set()
        self._integer, self._curves_up = self._model.integer.any(), is_convex_cost(hessian)
        self.convex = not (products or self._integer) and is_convex_cost(model.hessian)

    def solve(self, values: Array) -> Result:
        """A solution in all variables. If `convex`, `column_duals` is a subgradient in `held`."""
        full, point = self._full, np.zeros(len(self._full.cost))
        point[self._held] = values
        used, cost = full.matrix @ point, full.gradient(point)[self._free]
        found = self._solved(cost, used, [self._substituted(row, point) for row in self._products])
        if found.x is None:
            return found
        paid, point[self._free], gradient = full.value(point), found.x[: len(cost)], None
        if self.convex and found.row_duals is not None:
            gradient = (full.gradient(point) - found.row_duals @ full.matrix)[self._held]
        costs = found.objective + paid, found.bound + paid
        return Result(found.status, found.solver, point, *costs, None, gradient)

    def _solved(self, cost: Array, used: Array, rows: list[QuadraticRow]) -> Result:
        """By Clarabel or Gurobi where they can, and otherwise by tangent cuts."""
        model, convex = self._model, self._curves_up and not any(len(r.weights) for r in rows)
        if convex and not (self._integer or rows) and find_spec("clarabel"):
            found = self._arrays.solve(cost, used)
            if found.status != Status.FAILED or SEMIDEFINITE in self._powers:
                return found
        if SEMIDEFINITE in self._powers:
            raise InputError(
                "A semidefinite constraint needs Clarabel (`pip install clarabel`), which takes no "
                "integer variables in the second stage. Install it, or relax those."
            )
        lower, upper = model.row_lower - used, model.row_upper - used
        model = replace(model, cost=cost, row_lower=lower, row_upper=upper)
        if not convex or (self._integer and self._powers == {2.0}):
            try:
                from neur2sp_jax.solvers.backends.products import ProductBackend

                return ProductBackend(model, rows, _OPTIONS).solve(Request())
            except (ImportError, NoLicence) as error:
                if not convex:
                    raise InputError(
                        "The second stage has products that are not convex, which only Gurobi can "
                        f"solve here, and Gurobi cannot be used: {error}. The licence that comes "
                        f"with gurobipy takes 200 variables in such a model, and this one has "
                        f"{len(cost):,}. Install a full licence, or use from_function with a "
                        "solver of your own."
                    ) from None
        for row in rows:
            entries = row.coefficients, (0 * row.linear, row.linear)
            model = model.with_rows(sp.csr_array(entries, (1, len(cost))), row.lower, row.upper)
        return Session(_OPTIONS).solve(model, duals=self.convex)

    @cached_property
    def _arrays(self) -> ConicArrays:
        return ConicArrays(self._model)

    @cached_property
    def _places(self) -> Array:
        """Each variable's place among the free ones, or -1."""
        places = np.full(len(self._full.cost), -1)
        places[self._free] = np.arange(len(self._free))
        return places

    def _substituted(self, row: QuadraticRow, point: Array) -> QuadraticRow:
        """The row in the free variables. `point` has the held ones, and zeros."""
        factors, values = self._places[row.factors], point[row.factors]
        both, constant = (factors >= 0).all(axis=0), row.weights @ values.prod(axis=0)
        linear = np.append(self._places[row.linear], factors[:, ~both].max(axis=0))
        coefficients = np.append(row.coefficients, (row.weights * values.sum(axis=0))[~both])
        constant += row.coefficients @ point[row.linear]
        terms = factors[:, both], row.weights[both], linear[linear >= 0], coefficients[linear >= 0]
        return QuadraticRow(row.name, *terms, row.lower - constant, row.upper - constant)
