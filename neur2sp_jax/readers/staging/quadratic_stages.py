"""Gives each quadratic term of a full model its stage."""

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.problem.stage import Stage


def products(full: Stage, random: Collection[tuple[int, int]]) -> Sparse:
    """Ones where the Hessian has an entry, or where a scenario sets one for a pair of columns."""
    pairs = np.array(list(random), int).reshape(-1, 2).T
    if full.hessian is not None:
        pairs = np.hstack([pairs, [entry_rows(full.hessian), full.hessian.indices]])
    pattern = sp.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (full.size, full.size))
    return (pattern + pattern.T).sign()


def paid_later(pattern: Sparse, first: Array, uncertain: Collection[int]) -> list[int]:
    """The `first` columns whose quadratic terms belong to the recourse.

    Terms that share variables are convex only together. So all go to the second stage if one has
    a second-stage variable, or one of the columns whose terms are `uncertain`.
    """
    if not pattern.nnz:
        return []
    labels, late = blocks(pattern), np.ones(pattern.shape[0], bool)
    late[first] = False
    late[list(uncertain)] = True
    return sorted(first[np.isin(labels[first], labels[late])].tolist())
