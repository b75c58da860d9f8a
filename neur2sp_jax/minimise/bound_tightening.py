"""Narrows the ranges of a ReLU network's neurons by LP, and so the constants of its MIP."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import FEASIBILITY
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel, Session, Status
from neur2sp_jax.solvers.licence import internal_options

_MOST_NEURONS = 256  # Each takes two LPs over all the earlier ones. More would take many seconds.
_PADDING = 10 * FEASIBILITY  # Of a neuron's range, for what an LP's optimum may be off by.


def tightened(
    stage: Stage,
    graph: Sparse,
    offset: Array,
    ranges: tuple[Array, Array],
    sizes: Sequence[int],
    bounds: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The `ranges` of the pre-activations `graph @ [x, z] + offset`, in layers of these `sizes`.

    Over a box, intervals are already exact in the first layer. So LPs are solved there only if `x`
    has rows, and in later layers over the convex hull of each earlier neuron.
    """
    x = replace(LinearModel.of_stage(stage, np.zeros(stage.size)), lower=bounds[0], upper=bounds[1])
    (low, high), model = (side.copy() for side in ranges), x.relaxed()
    exact = 0 if len(x.row_lower) else sizes[0]
    if not 0 < ((low < 0) & (high > 0))[exact:].sum() <= _MOST_NEURONS:
        return ranges
    session, start = Session(internal_options()), 0
    for size in sizes:
        layer = slice(start, start + size)
        rows = graph[layer][:, : len(model.cost)]
        for j in np.flatnonzero((low < 0) & (high > 0)):
            if max(start, exact) <= j < layer.stop:
                least, most = offset[j] + _extremes(session, model, rows[[j - start]].toarray()[0])
                margin = _PADDING * (high[j] - low[j])
                low[j], high[j] = max(low[j], least - margin), min(high[j], most + margin)
        model, start = _with_hulls(model, rows, offset[layer], low[layer], high[layer]), layer.stop
    return low, high


def _extremes(session: Session, model: LinearModel, row: Array) -> Array:
    """The least and the most of `row` over the model, or infinite where the LP cannot tell."""
    results = (session.solve(replace(model, cost=sign * row)) for sign in (1, -1))
    values = [r.objective if r.status == Status.OPTIMAL else -np.inf for r in results]
    return np.array(values) * (1, -1)


def _with_hulls(
    model: LinearModel, rows: Sparse, offset: Array, low: Array, high: Array
) -> LinearModel:
    """Add one layer's outputs: each is above its input and zero, and below the chord of the two."""
    floor, ceiling, identity = np.maximum(low, 0), np.maximum(high, 0), sp.eye_array(len(low))
    slope = np.divide(ceiling - floor, high - low, out=np.zeros(len(low)), where=high > low)
    return (
        model.with_columns(np.zeros(len(low)), floor, ceiling)
        .with_rows(sp.hstack([-rows, identity]), lower=offset)
        .with_rows(
            sp.hstack([sp.diags_array(-slope) @ rows, identity]),
            upper=floor + slope * (offset - low),
        )
    )
