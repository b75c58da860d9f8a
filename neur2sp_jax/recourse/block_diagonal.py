"""Solves small recourse QPs several at a time, since a call on one is mostly overhead."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Sparse
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.solvers import LinearModel, Result, Session, Status

_ENTRIES = 6000  # In a larger model, one slow scenario holds up more than the calls saved.
_VECTORS = ("cost", "row_lower", "row_upper", "lower", "upper", "integer")


def solve_block_diagonal(
    session: Session, models: list[LinearModel], deadline: Deadline
) -> list[Result]:
    """Each model's result. All have one pattern. After a failure, the rest are solved singly."""
    results: list[Result] = []
    while len(results) < len(models) and not deadline.passed:
        model = models[len(results)]
        entries = model.matrix.nnz + sum(model.matrix.shape)
        alone = model.integer.any() or any(one.x is None for one in results[-_ENTRIES // entries :])
        group = models[len(results) :][: 1 if alone else max(1, _ENTRIES // entries)]
        together = _together(session, group, deadline) if len(group) > 1 else []
        results += together or [session.solve(one, deadline=deadline, duals=True) for one in group]
    return results + [Result(Status.LIMIT, "")] * (len(models) - len(results))


def _together(session: Session, models: list[LinearModel], deadline: Deadline) -> list[Result]:
    """The results, or none if some model has no optimum."""
    vectors = {key: np.concatenate([getattr(model, key) for model in models]) for key in _VECTORS}
    matrix, hessian = (
        _diagonal([getattr(m, key) for m in models]) for key in ("matrix", "hessian")
    )
    joined = LinearModel(matrix=matrix, hessian=hessian, **vectors)
    found = session.solve(joined, deadline=deadline, duals=True)
    if found.x is None or found.row_duals is None or found.column_duals is None:
        return []
    x, prices, reduced = (
        np.split(vector, len(models)) for vector in (found.x, found.row_duals, found.column_duals)
    )
    terms = (joined.cost + hessian @ found.x / 2) * found.x
    values, gap = terms.reshape(len(models), -1).sum(axis=1), found.objective - found.bound
    return [
        replace(
            found,
            x=x[k],
            objective=value,
            bound=value - gap,
            row_duals=prices[k],
            column_duals=reduced[k],
        )
        for k, value in enumerate(values.tolist())
    ]


def _diagonal(matrices: list[Sparse]) -> Sparse:
    one, count, copy = matrices[0], len(matrices), np.arange(len(matrices))[:, None]
    starts = np.append(one.indptr[:-1] + one.nnz * copy, count * one.nnz)
    data, columns = np.concatenate([m.data for m in matrices]), one.indices + one.shape[1] * copy
    return sp.csr_array(
        (data, columns.ravel(), starts), (count * one.shape[0], count * one.shape[1])
    )
