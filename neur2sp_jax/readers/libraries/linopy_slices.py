"""Finds which of a linopy model's variables, rows and products correspond across scenarios."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed
from neur2sp_jax._base.tolerances import cancelled
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.readers.libraries.linopy_objects import member_names
from neur2sp_jax.readers.staging.entries import same


@dataclass(frozen=True, eq=False)
class Members:
    """Variables or rows: `labels[s, k]` is that of `names[k]` in scenario `s`, or -1 for none."""

    names: list[str]
    labels: Array


@dataclass(frozen=True, eq=False)
class Slices:
    """One scenario's variables and rows, and their labels in each of the `scenarios`.

    The variables `first` have the same label in every scenario.
    """

    scenarios: list[Any]
    columns: Members
    rows: Members
    first: Array


def slice_model(model: Any, matrix: Sparse, dimension: str, skip: Collection[str] = ()) -> Slices:
    """Slice along `dimension`. `matrix` is by label. The families in `skip` are left out."""
    variables = {name: v.labels for name, v in model.variables.items() if name not in skip}
    scenarios = _scenarios(variables, dimension)
    parts = [_spread(name, labels, dimension, scenarios) for name, labels in variables.items()]
    columns = _joined(parts)
    shared = [dimension not in labels.dims for labels in variables.values()]
    first = np.repeat(shared, [len(part.names) for part in parts])
    if not first.any():
        raise InputError(
            f"Every variable has the dimension {dimension!r}, so nothing is chosen before the "
            "scenario is known. Leave it off the first-stage variables."
        )
    owner = np.full(matrix.shape[1], -1)
    owner[columns.labels[:, ~first]] = np.arange(len(scenarios))[:, None]
    owner[-1] = -1
    rows = {name: row.labels for name, row in model.constraints.items() if name not in skip}
    row_parts = list(_row_parts(rows, matrix, owner, dimension, scenarios))
    return Slices(list(scenarios), columns, _joined(row_parts), np.flatnonzero(first))


def _scenarios(variables: dict[str, Any], dimension: str) -> Any:
    indexes = [own.get_index(dimension) for own in variables.values() if dimension in own.dims]
    if not indexes:
        found = dict.fromkeys(repr(d) for labels in variables.values() for d in labels.dims)
        raise InputError(
            f"No variable has the dimension {dimension!r}. Name the scenarios' dimension; the "
            f"model has {listed(found) or 'none'}."
        )
    if not all(index.is_unique for index in indexes):
        raise InputError(f"The dimension {dimension!r} repeats a label. Make each one different.")
    return indexes[0].append(indexes[1:]).unique()


def _spread(name: str, labels: Any, dimension: str, scenarios: Any) -> Members:
    """A family's members in each scenario, without those that are masked in all."""
    names = member_names(name, labels, dimension)
    table = np.full((len(scenarios), len(names)), -1)
    if dimension in labels.dims:
        places = scenarios.get_indexer(labels.get_index(dimension))
        if (places < 0).any() or len(set(places)) < len(places):
            raise InputError(f"{name} has other scenarios than the variables. Give it theirs.")
        table[places] = labels.transpose(dimension, ...).values.reshape(len(places), len(names))
    else:
        table[:] = labels.values.ravel()
    used = table.max(axis=0) >= 0
    return Members(list(itertools.compress(names, used)), table[:, used])


def _row_parts(
    rows: dict[str, Any], matrix: Sparse, owner: Array, dimension: str, scenarios: Any
) -> Iterator[Members]:
    """The rows, family by family. `owner` has each variable's scenario, or -1."""
    count = len(scenarios)
    least, most = np.full(matrix.shape[0], count), np.full(matrix.shape[0], -1)
    late = owner[matrix.indices] >= 0
    np.minimum.at(least, entry_rows(matrix)[late], owner[matrix.indices[late]])
    np.maximum.at(most, entry_rows(matrix)[late], owner[matrix.indices[late]])
    singles: dict[str, Array] = {}  # Rows that a loop over the scenarios added one at a time.
    for name, labels in rows.items():
        part = _spread(name, labels, dimension, scenarios)
        low, high = least[part.labels], most[part.labels]
        own = np.arange(count)[:, None] if dimension in labels.dims else low
        if (wrong := (high >= 0) & ((low != own) | (high != own))).any():
            place = tuple(np.argwhere(wrong)[0])
            ends = sorted({low[place], high[place], np.broadcast_to(own, low.shape)[place]})
            raise InputError(
                f"The constraint {part.names[place[1]]} joins the scenarios {scenarios[ends[0]]} "
                f"and {scenarios[ends[-1]]}. Scenarios may share only the variables that lack the "
                f"dimension {dimension!r}. Let it hold in each scenario, or remove it."
            )
        single = (high[0] >= 0) & (dimension not in labels.dims)
        for member in np.flatnonzero(single):
            scenario = high[0, member]
            key = _without_label(part.names[member], str(scenarios[scenario]), len(name))
            while key in singles and singles[key][scenario] >= 0:
                key += "'"
            singles.setdefault(key, np.full(count, -1))[scenario] = part.labels[0, member]
        yield Members(list(itertools.compress(part.names, ~single)), part.labels[:, ~single])
    yield Members(list(singles), np.array(list(singles.values()), int).reshape(-1, count).T)


def _without_label(name: str, label: str, family: int) -> str:
    """`limit-*[a]` for `limit-wet[a]`, whose family's name has so many characters."""
    head, found, tail = name[:family].rpartition(label) if label else ("", "", "")
    apart = found and not head[-1:].isalnum() and not tail[:1].isalnum()
    return f"{head}*{tail}{name[family:]}" if apart else name


def _joined(parts: list[Members]) -> Members:
    names = distinct([name for part in parts for name in part.names])
    return Members(names, np.hstack([part.labels for part in parts]))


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
    differing = ~same(table, table[0]).all(axis=0)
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
