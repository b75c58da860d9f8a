"""Gives each helper variable of a reformulation its stage."""

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_graph
from neur2sp_jax.problem import Stage


def with_auxiliaries(
    full: Stage, first: Array, random: Collection[tuple[str, int]], products: Sparse
) -> Array:
    """The `first` columns, and after them the helpers that the first stage alone decides.

    Helpers that share a row go together. They wait for the scenario if they meet a second-stage
    variable, or anything `random`: a row, as `("row", index)`, or a column's cost or bound.
    Variables that the pattern `products` multiplies count as sharing a row.
    """
    if full.own.all():
        return first
    from scipy.sparse.csgraph import connected_components

    late = full.own.copy()
    late[first] = False
    pattern = sp.vstack(
        [(full.matrix != 0).astype(float), products + sp.eye_array(full.size)], format="csr"
    )
    late_rows = pattern @ late > 0
    late_rows[[row for kind, row in random if kind == "row"]] = True
    waiting = pattern.T @ late_rows > 0
    waiting[[column for kind, column in random if kind != "row"]] = True
    helpers = np.setdiff1d(np.flatnonzero(~full.own), first)
    own = pattern[:, helpers]
    group = connected_components(as_graph((own.T @ own).tocsr()), directed=False)[1]
    return np.append(first, helpers[~np.isin(group, group[waiting[helpers]])])
