"""Array types, and conversion of users' values to checked, read-only arrays."""

import hashlib
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from neur2sp_jax._base.errors import InputError

Array: TypeAlias = npt.NDArray[Any]
Sparse: TypeAlias = sp.csr_array


def as_floats(
    value: Any, what: str, *, allow_infinite: bool = False, forms: str = "numbers"
) -> Array:
    """Return a read-only float64 copy of `value`. Errors call it `what`, and ask for `forms`."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if isinstance(part, np.ndarray)):
        raise InputError(f"{what} has a masked value. Put a number there, or leave its row out.")
    try:
        if value is None or getattr(getattr(value, "dtype", None), "kind", "") in ("c", "M"):
            raise TypeError  # numpy would make NaN of it, or drop a part.
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} {_fault(value)}. Give {forms}.") from None
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        index = np.argwhere(np.atleast_1d(bad))[0].tolist()
        raise InputError(f"{what} has {array[bad][0]} at index {index}. Put a finite number there.")
    array.flags.writeable = False
    return array


def _fault(value: Any) -> str:
    """Why `value` is not an array of numbers."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        if len({len(v) if isinstance(v, list | tuple | np.ndarray) else -1 for v in value}) > 1:
            return "has rows of different lengths"
        for item in value:
            try:
                as_floats(item, "", allow_infinite=True)
            except InputError:
                return _fault(item).replace("is ", "holds ", 1)
    return f"is {value!r:.60}, which is not a real number or an array of them"


def as_integer(value: Any, what: str) -> int:
    """A Python or numpy integer, as the former."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{what} is {value!r:.60}. Give an integer.")
    return int(value)


def as_vector(value: Any, size: int, what: str, *, allow_infinite: bool = False) -> Array:
    """Like `as_floats`, for a vector of `size` entries. A scalar is repeated."""
    array = as_floats(value, what, allow_infinite=allow_infinite)
    if array.ndim == 0:
        return as_floats(np.full(size, array), what, allow_infinite=allow_infinite)
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}; expected {size} values or one number.")
    return array


def as_sparse(value: Any, columns: int, what: str) -> Sparse:
    """Return a canonical CSR copy of a dense or sparse matrix with `columns` columns."""
    source = value if sp.issparse(value) else as_floats(value, what)
    if source.ndim != 2 or source.shape[1] != columns:
        raise InputError(f"{what} has shape {source.shape}; expected (rows, {columns}).")
    matrix = sp.csr_array(source, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{what} has a NaN or infinite entry. Put a finite number there.")
    return matrix


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def stacked(*parts: Sparse) -> Sparse:
    """Matrices one below another, as wide as the widest. It is far quicker than `vstack`."""
    starts = np.cumsum([0, *(part.nnz for part in parts)])
    ends = [[0], *(start + part.indptr[1:] for start, part in zip(starts, parts, strict=False))]
    entries = [part.data for part in parts], [part.indices for part in parts], ends
    shape = sum(part.shape[0] for part in parts), max(part.shape[1] for part in parts)
    return Sparse(tuple(map(np.concatenate, entries)), shape)


def as_graph(matrix: Sparse) -> Sparse:
    """A CSR matrix with 32-bit indices, the only ones that older scipy's shortest paths take."""
    pattern = (part.astype(np.int32) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, *pattern), matrix.shape)


def digest(*parts: Any) -> str:
    """A hash of the shapes and values of arrays and CSR matrices, the same on any platform."""
    state = hashlib.sha256()
    for part in parts:
        pieces = (part.shape, part.indptr, part.indices, part.data) if sp.issparse(part) else [part]
        for piece in pieces:
            values = np.asarray(piece, dtype=np.float64) + 0.0  # Adding zero turns -0.0 into 0.0.
            state.update(repr(values.shape).encode())
            state.update(values.astype("<f8", copy=False).tobytes())
    return state.hexdigest()[:32]
