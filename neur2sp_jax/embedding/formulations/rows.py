"""The rows and variables that stand for a network in a linear model, and what makes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, stacked
from neur2sp_jax.embedding.formulations.epigraph import Epigraph
from neur2sp_jax.embedding.surrogate.prediction import Predictor

DEFAULT_PIECES = 8


@dataclass(frozen=True, eq=False)
class Formulation:
    """`row_lower <= matrix @ [x, v] <= row_upper` for new variables `v`.

    `lower`, `upper` and `integer` describe `v`, and `v[output]` is the predicted cost. For an ICNN
    that holds only while the output is pushed down, and aggregating the scenarios may lose up to
    `error_bound`. Under a trust region the output includes its penalty, and `v[prediction]` is the
    network's part. If maxout units are not written out in full, `epigraph` gives the other rows.
    `name` says which formulation this is.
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
    name: str = ""

    @property
    def exact(self) -> bool:
        """Whether the least output is the network's value at every `x`, but for any penalty."""
        return bool(self.error_bound == 0)


@dataclass(frozen=True, eq=False)
class RowRequest:
    """A `predictor` to be written as rows, for `x` within `bounds`. The rest is as in `formulate`.

    `tighten` may narrow the ranges of a ReLU network's neurons, as `bound_tightening` does.
    """

    predictor: Predictor
    bounds: tuple[Array, Array]
    pieces: int = DEFAULT_PIECES
    near: Array | None = None
    names: Sequence[str] = ()
    minimised: bool = False
    tighten: Callable[..., tuple[Array, Array]] | None = None
    formulation: str | None = None


class Formulator(NamedTuple):
    """One way to write a network as rows. List a new one in `formulation.FORMULATORS`.

    For any request that it `accepts` and any `x` within the bounds, the least output of its `rows`
    is at most the prediction, and at most `error_bound` below it. No row has two different limits.
    `needs` says in words what it accepts.
    """

    name: str
    needs: str
    accepts: Callable[[RowRequest], bool]
    rows: Callable[[RowRequest], Formulation]


def extended(
    base: Formulation, lower: Array, old: Any, new: Any, row_lower: Array, row_upper: Any = np.inf
) -> Formulation:
    """Add continuous variables above `lower`, and rows: `old` on `[x, v]` and `new` on those."""
    rows = sp.hstack([sp.csr_array(old), sp.csr_array(new)], format="csr")
    return replace(
        base,
        matrix=stacked(base.matrix, rows),
        row_lower=np.append(base.row_lower, row_lower),
        row_upper=np.append(base.row_upper, np.broadcast_to(row_upper, len(row_lower))),
        lower=np.append(base.lower, lower),
        upper=np.append(base.upper, np.full(len(lower), np.inf)),
        integer=np.append(base.integer, np.zeros(len(lower), bool)),
    )


def with_rows(base: Formulation, matrix: Sparse, upper: Array) -> Formulation:
    """Add `matrix @ [x, v] <= upper`, for a matrix that may leave out the later columns."""
    wide = sp.csr_array(matrix, copy=True)
    wide.resize((len(upper), base.matrix.shape[1]))
    return extended(base, np.zeros(0), wide, wide[:, :0], np.full(len(upper), -np.inf), upper)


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
