"""Models with products of variables, which Gurobi solves to global optimality."""

from collections.abc import Sequence

import gurobipy as gp
import numpy as np

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax.solvers.backends.gurobi import GurobiBackend
from neur2sp_jax.solvers.licence import NoLicence
from neur2sp_jax.solvers.model import LinearModel, QuadraticRow, Request, Result, SolverOptions


class ProductBackend(GurobiBackend):
    """A model with any Hessian, with further quadratic `rows`, and with cones of the power 2."""

    def __init__(
        self, model: LinearModel, rows: Sequence[QuadraticRow], options: SolverOptions
    ) -> None:
        super().__init__(model, options)
        self._configure({"NonConvex": 2, "WorkLimit": options.work_limit or np.inf})
        self._mip, self._brief = True, False  # Products are branched on, which may take long.
        own, variables = self._model, self._variables
        for row in rows:
            body = self._products(row.weights, *row.factors)
            body.addTerms(row.coefficients.tolist(), self._chosen(row.linear))
            sides = [("=", row.upper)] if row.lower == row.upper else []
            for sense, side in sides or [("<", row.upper), (">", row.lower)]:
                if np.isfinite(side):
                    own.addQConstr(body, sense, side)
        if (hessian := model.hessian) is not None:
            squares = self._products(hessian.data / 2, entry_rows(hessian), hessian.indices)
            own.setObjective(squares + gp.LinExpr(model.cost.tolist(), self._columns))
        if cones := model.cones:
            linear, offset = cones.coordinates(model.matrix, model.row_lower)
            lower = np.where(np.isin(np.arange(len(offset)), cones.terms[0]), -np.inf, 0.0)
            coordinates = own.addMVar(len(offset), lb=lower)
            own.addConstr(coordinates == linear @ variables + offset)
            for a, b, *terms in np.split(np.array(coordinates.tolist()), cones.starts[1:]):
                own.addConstr(gp.quicksum(u * u for u in terms) <= a * b)

    def solve(self, request: Request) -> Result:
        """Raises `NoLicence` if the licence does not admit the model."""
        found = super().solve(request)
        if self._model.Status == gp.GRB.LOADED:
            raise NoLicence("its licence does not admit the model")
        if self._model.Status == gp.GRB.INF_OR_UNBD:
            self._configure({"DualReductions": 0})
            return super().solve(request)
        return found

    def _chosen(self, columns: Array) -> list[gp.Var]:
        return [self._columns[column] for column in columns.tolist()]

    def _products(self, weights: Array, one: Array, other: Array) -> gp.QuadExpr:
        body = gp.QuadExpr()
        body.addTerms(weights.tolist(), self._chosen(one), self._chosen(other))
        return body
