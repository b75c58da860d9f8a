"""Each scenario's quadratic cost, from the Hessian of a model that holds them all."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import cancelled
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.readers.libraries.linopy_slices import Slices


def sliced_hessian(hessian: Sparse | None, slices: Slices, weights: Array) -> tuple[Array, Array]:
    """The `(2, k)` places of an upper triangle, and each scenario's unweighted entries there."""
    labels, names = slices.columns.labels, slices.columns.names
    count, width = labels.shape
    if hessian is None:
        return np.zeros((2, 0), int), np.zeros((count, 0))
    position, owner = np.full((2, hessian.shape[0]), -1)
    position[labels], owner[labels] = np.arange(width), np.arange(count)[:, None]
    owner[labels[0, slices.first]] = -1
    terms = sp.triu(hessian, format="coo")
    ends, owners = (np.sort(own[[terms.row, terms.col]], 0) for own in (position, owner))
    if (joining := ((owners[0] >= 0) & (owners[0] != owners[1])) | (ends[0] < 0)).any():
        one, other = (names[end] for end in ends[:, joining.argmax()])
        raise InputError(
            f"The quadratic cost on {one} times {other} joins two scenarios. Keep each term within "
            "one. For aversion to risk, give `risk=CVaR(...)` in place of a variance."
        )
    places, place = np.unique(ends[0] * width + ends[1], return_inverse=True)
    table, shared = np.zeros((count, len(places))), owners[1] < 0
    table[:, place[shared]] = terms.data[shared]
    table[owners[1, ~shared], place[~shared]] = terms.data[~shared] / weights[owners[1, ~shared]]
    return _shared_out(np.array(np.divmod(places, width)), table, slices.first, weights, width)


def _shared_out(
    pairs: Array, table: Array, first: Array, weights: Array, width: int
) -> tuple[Array, Array]:
    """The model has only the mean of the first stage's own terms, as in `E[c (y - x) ** 2]`.

    Where those meet terms that differ, each scenario takes the least that keeps it convex (a Schur
    complement), and all share the rest. The mean is unchanged.
    """
    early = np.isin(np.arange(width), first)
    labels = blocks(sp.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (width, width)))
    differing = ~np.isclose(table, table[0], 1e-12, 0).all(axis=0)
    for label in np.intersect1d(labels[pairs[0, differing]], labels[first]):
        own, members = labels[pairs[0]] == label, np.flatnonzero(labels == label)
        rows, columns = np.searchsorted(members, pairs[:, own])
        dense = np.zeros((len(table), len(members), len(members)))
        dense[:, rows, columns] = dense[:, columns, rows] = table[:, own]
        now, later = np.flatnonzero(early[members]), np.flatnonzero(~early[members])
        cross = dense[:, now][:, :, later]
        least = cross @ np.linalg.pinv(dense[:, later][:, :, later], hermitian=True) @ cross.mT
        mean, given = np.tensordot(weights, least, 1), dense[0][np.ix_(now, now)]
        shares = least + cancelled(given - mean, abs(given), 1e-12)
        one, other = np.triu_indices(len(now))
        kept = ~(own & early[pairs].all(axis=0))
        pairs = np.hstack([pairs[:, kept], members[now[[one, other]]]])
        table = np.hstack([table[:, kept], shares[:, one, other]])
    return pairs, table
