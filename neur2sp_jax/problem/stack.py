"""Sparse matrices that share one pattern, one for each scenario."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows


def refilled(pattern: Sparse, values: Array) -> Sparse:
    """A matrix with other values in its stored entries. Zeros among them stay stored."""
    return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def collapsed(values: Array) -> Array:
    """`(S, k)` values as one row, which broadcasts, if all scenarios have the same."""
    return values[:1].copy() if (values == values[:1]).all() else values


def pairs(owners: Array, starts: Array) -> tuple[Array, Array]:
    """Every `(k, e)` with `e` from `starts[owners[k]]` up to the next start."""
    counts = starts[owners + 1] - starts[owners]
    place = np.repeat(np.arange(len(owners)), counts)
    return place, np.arange(counts.sum()) + (starts[owners] - np.cumsum(counts) + counts)[place]


class PerScenario:
    """A dataclass whose tables each have a row for every scenario, or are `collapsed` to one."""

    def among(self: Any, scenarios: Array) -> Any:
        """The chosen scenarios' part. What all of them share stays the same object."""
        changed = {}
        for name in self.__dataclass_fields__:
            value = getattr(self, name)
            if isinstance(value, PerScenario):
                changed[name] = value.among(scenarios)
            elif isinstance(value, np.ndarray) and value.ndim == 2 and len(value) > 1:
                changed[name] = value[scenarios]
        return replace(self, **changed) if changed else self


@dataclass(frozen=True, eq=False)
class Stack(PerScenario):
    """Entry `e` is at `(rows[e], columns[e])`, in row order, with the values `data[:, e]`."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    data: Array
    _sums: dict[int, Sparse] = field(default_factory=dict)  # Stacks of one pattern share these.

    @classmethod
    def of(cls, pattern: Sparse, data: Array) -> Self:
        """The pattern of a CSR matrix, filled with `(S, nnz)` values."""
        return cls(pattern.shape, entry_rows(pattern), pattern.indices, collapsed(data))

    @cached_property
    def starts(self) -> Array:
        """Where each row's entries start."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def sizes(self) -> "Stack":
        """The entries' absolute values."""
        return replace(self, data=abs(self.data))

    def take(self, rows: Array, factors: Array | None = None) -> "Stack":
        """The chosen rows, each multiplied by a column of `factors`."""
        place, entries = pairs(rows, self.starts)
        data = self.data[:, entries] * (1.0 if factors is None else factors[:, place])
        return Stack((len(rows), self.shape[1]), place, self.columns[entries], collapsed(data))

    def count(self, entries: Array) -> Array:
        """How many of a mask of entries each row has."""
        return np.bincount(self.rows, entries, self.shape[0])

    def where(self, kept: Array) -> "Stack":
        """Only the chosen entries."""
        return Stack(self.shape, self.rows[kept], self.columns[kept], self.data[:, kept])

    def above(self, other: "Stack") -> "Stack":
        """These rows, then the other's."""
        count = max(len(self.data), len(other.data))
        data = np.hstack([np.broadcast_to(s.data, (count, len(s.rows))) for s in (self, other)])
        rows = np.append(self.rows, self.shape[0] + other.rows)
        shape = (self.shape[0] + other.shape[0], self.shape[1])
        return Stack(shape, rows, np.append(self.columns, other.columns), data)

    def matrix(self, index: int) -> Sparse:
        """One scenario's matrix. It is the same object if no entry is random."""
        if index and len(self.data) > 1:
            return refilled(self._first, self.data[index])
        return self._first

    def joined(self, chosen: Array, weights: Array | None = None) -> Sparse:
        """The chosen scenarios' matrices, each times its weight, along the diagonal of one."""
        (height, width), count, copy = self.shape, len(chosen), np.arange(len(chosen))[:, None]
        data = self.data[chosen % len(self.data)] * (1.0 if weights is None else weights[:, None])
        starts = np.append(self.starts[:-1] + len(self.rows) * copy, count * len(self.rows))
        columns = (self.columns + width * copy).ravel()
        return sp.csr_array((data.ravel(), columns, starts), (count * height, count * width))

    def times(self, vector: Array) -> Array:
        """Each matrix times one vector."""
        if len(self.data) == 1:
            return (self._first @ vector)[None]
        return self.row_sums(self.data * vector[self.columns])

    def weighted(self, weights: Array) -> Array:
        """Each matrix's rows, summed with that scenario's `weights`."""
        if len(self.data) == 1:
            return (self._transposed @ weights.T).T
        return (self._summing(1) @ (self.data * weights[:, self.rows]).T).T

    def row_sums(self, values: Array) -> Array:
        """`(S, entries)` values, added up in each row."""
        return (self._summing(0) @ values.T).T

    @cached_property
    def _first(self) -> Sparse:
        return sp.csr_array((self.data[0], self.columns, self.starts), self.shape)

    @cached_property
    def _transposed(self) -> Sparse:
        return self._first.T.tocsr()

    def _summing(self, axis: int) -> Sparse:
        """The matrix that adds up the entries of each row, or for axis 1 of each column."""
        if axis not in self._sums:
            owners, count = (self.rows, self.columns)[axis], len(self.rows)
            entries = np.ones(count), (owners, np.arange(count))
            self._sums[axis] = sp.csr_array(entries, (self.shape[axis], count))
        return self._sums[axis]
