"""The rows and variables that stand for a network in a linear model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax.embedding.formulations.epigraph import Epigraph


@dataclass(frozen=True, eq=False)
class Formulation:
    """`row_lower <= matrix @ [x, v] <= row_upper` for new variables `v`.

    `lower`, `upper` and `integer` describe `v`, and `v[output]` is the predicted cost. For an ICNN
    that holds only while the output is pushed down, and pooling may lose up to `error_bound`.
    Under a trust region the output includes its penalty, and `v[prediction]` is the network's
    part. An `epigraph` gives further rows for maxout units that are held by only some of theirs.
    """

    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    output: int
    error_bound: float = 0.0
    prediction: int | None = None
    epigraph: Epigraph | None = None


def extended(
    base: Formulation, lower: Array, old: Any, new: Any, row_lower: Array, row_upper: Any = np.inf
) -> Formulation:
    """Add continuous variables above `lower`, and rows: `old` on `[x, v]` and `new` on those."""
    blocks = [[base.matrix, None], [sp.csr_array(old), sp.csr_array(new)]]
    return replace(
        base,
        matrix=sp.block_array(blocks, format="csr"),
        row_lower=np.append(base.row_lower, row_lower),
        row_upper=np.append(base.row_upper, np.broadcast_to(row_upper, len(row_lower))),
        lower=np.append(base.lower, lower),
        upper=np.append(base.upper, np.full(len(lower), np.inf)),
        integer=np.append(base.integer, np.zeros(len(lower), bool)),
    )


def plus(base: Formulation, first: int, weights: Array) -> Formulation:
    """A new output: that of `base`, plus `weights` times the variables from `v[first]` on."""
    inputs, row = base.matrix.shape[1] - len(base.lower), np.zeros((1, base.matrix.shape[1]))
    row[0, inputs + first :][: len(weights)], row[0, inputs + base.output] = -weights, -1
    result = extended(base, np.array([-np.inf]), row, np.ones((1, 1)), np.zeros(1), 0.0)
    return replace(result, output=len(base.lower))


def definitions(graph: Sparse, outputs: int = 1) -> Sparse:
    """`[z, outputs] - graph @ [x, z]`, over the columns `[x, z, outputs]`."""
    rows, columns = graph.shape[0], graph.shape[1] + outputs
    widened = sp.csr_array((graph.data, graph.indices, graph.indptr), (rows, columns))
    return sp.eye_array(rows, columns, k=columns - rows, format="csr") - widened
