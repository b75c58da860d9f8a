"""Continuous models with cones, by Clarabel's interior-point method."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import MARGINAL
from neur2sp_jax.problem.cones import EXPONENTIAL, SEMIDEFINITE, Cones
from neur2sp_jax.solvers.model import LinearModel, Result, Status

NAME = "clarabel"

_ATTEMPTS = (0.99, 1e-8), (0.8, 1e-12)  # The share of each step to the boundary, and a tolerance.
_ERROR = 1e-5  # Of the cost's terms. It adds up all residuals, and so is usually far too high.
_VERDICTS = {"PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}


class ConicArrays:
    """A model as `A @ v + s = b` with `s` in cones, for many costs and right-hand sides."""

    def __init__(self, model: LinearModel) -> None:
        size, self._height, self._cones = len(model.cost), len(model.row_lower), model.cones
        model = model.with_rows(sp.eye_array(size), model.lower, model.upper)
        low, high = model.row_lower, model.row_upper
        pick, plain = sp.eye_array(len(low), format="csr"), low != high
        plain[model.cones.rows if model.cones else []] = False
        chosen = low == high, plain & (high < np.inf), plain & (low > -np.inf)
        parts = [pick[chosen[0]], pick[chosen[1]], -pick[chosen[2]]]
        self._counts = int(chosen[0].sum()), int(chosen[1].sum() + chosen[2].sum())
        if cones := model.cones:
            parts.append(_standard(cones) @ (cones.mixing @ pick[cones.rows] - pick[cones.rows]))
        self._rows = sp.vstack(parts, "csr")
        self._matrix = sp.csc_matrix(self._rows @ model.matrix)
        self._rhs = np.concatenate([p @ (high if k == 1 else low) for k, p in enumerate(parts)])
        self._rows = self._rows[:, : self._height]
        self._symmetric = sp.csr_array((size, size)) if model.hessian is None else model.hessian
        self._hessian = sp.csc_matrix(sp.triu(self._symmetric))

    def solve(self, cost: Array, used: Array) -> Result:
        """With this linear cost, and with `used` taken from both limits of each row."""
        import clarabel

        cones = [clarabel.ZeroConeT(self._counts[0]), clarabel.NonnegativeConeT(self._counts[1])]
        for cone in self._cones.members if self._cones else ():
            if cone.power == 2:
                cones.append(clarabel.SecondOrderConeT(len(cone.rows)))
            elif cone.power == SEMIDEFINITE:
                cones.append(clarabel.PSDTriangleConeT(int(np.sqrt(2 * len(cone.rows)))))
            elif cone.power == EXPONENTIAL:
                cones.append(clarabel.ExponentialConeT())
            else:
                cones.append(clarabel.PowerConeT(1 / cone.power))
        settings, rhs = clarabel.DefaultSettings(), self._rhs - self._rows @ used
        settings.verbose, settings.max_threads = False, 1
        for step, tolerance in _ATTEMPTS:
            settings.max_step_fraction, settings.tol_feas = step, tolerance
            solver = clarabel.DefaultSolver(self._hessian, cost, self._matrix, rhs, cones, settings)
            found = solver.solve()
            if verdict := _VERDICTS.get(str(found.status)):
                return Result(verdict, NAME)
            x, slacks, duals = map(np.array, (found.x, found.s, found.z))
            # Its own test is relative to the largest variable, and passes costs that are far off.
            curve = self._symmetric @ x
            error = abs(cost + curve + duals @ self._matrix) @ abs(x)
            error += abs(self._matrix @ x + slacks - rhs) @ abs(duals)
            error += abs(found.obj_val - found.obj_val_dual)
            if error <= _ERROR * (abs(cost) @ abs(x) + curve @ x) + MARGINAL:
                value = found.obj_val
                return Result(Status.OPTIMAL, NAME, x, value, value, -(duals @ self._rows))
        return Result(Status.FAILED, NAME)


def _standard(cones: Cones) -> Sparse:
    """Takes `(a, b, u)` to `(a + b, a - b, 2 u)` for the power 2, and to `(-u, b, a)` for `exp`."""
    entries: list[tuple[int, int, int]] = []
    for cone, a in zip(cones.members, cones.starts.tolist(), strict=True):
        places = range(a, a + len(cone.rows))
        if cone.power == 2:
            entries += [(a, a, 1), (a, a + 1, 1), (a + 1, a, 1), (a + 1, a + 1, -1)]
            entries += [(u, u, 2) for u in places[2:]]
        elif cone.power == EXPONENTIAL:
            entries += [(a, a + 2, -1), (a + 1, a + 1, 1), (a + 2, a, 1)]
        else:
            entries += [(k, k, 1) for k in places]
    rows, columns, values = np.array(entries).T
    return sp.csr_array((values.astype(float), (rows, columns)))
