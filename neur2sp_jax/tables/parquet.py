"""A Parquet file as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.tables.objects import as_column
from neur2sp_jax.tables.packed import check_expansion, library
from neur2sp_jax.tables.table import Table

MAX_EXPANDED_BYTES = 1 << 30
MAX_RATIO = 1000
"""Columns of zeros and ones take a bit a cell, or less, and are read as eight bytes."""


def parquet_table(data: bytes, path: Path) -> Table:
    """The columns of the file, after those that pandas marked as its index."""
    arrow, parquet = library("pyarrow", path), library("pyarrow.parquet", path)
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        check_expansion(path, len(data), _expanded(file.metadata), MAX_EXPANDED_BYTES, MAX_RATIO)
        schema = file.schema_arrow
        # Read as dictionaries, a long text that every row repeats is held once.
        flat = [field.name for field in schema if not field.type.num_fields]
        content = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=flat).read(
            use_threads=False
        )
        marked = (schema.pandas_metadata or {}).get("index_columns", [])
        titles = content.column_names
        order = sorted(range(len(titles)), key=lambda place: titles[place] not in marked)
        columns = tuple(_column(content.column(place).combine_chunks(), arrow) for place in order)
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a Parquet file ({error!s:.120}). Write it again."
        ) from None
    return Table(
        str(path),
        tuple("" if titles[p].startswith("__index_level_") else titles[p].strip() for p in order),
        columns,
        np.arange(content.num_rows) + 1,
        index=sum(title in marked for title in titles),
    )


def _expanded(metadata: Any) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    return sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)


def _column(values: Any, arrow: Any) -> Array:
    kind, types = values.type, arrow.types
    if types.is_dictionary(kind):
        words = as_column([*values.dictionary.to_pylist(), None])
        return words[values.indices.cast(arrow.int64()).fill_null(-1).to_numpy()]
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return values.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    return as_column(values.to_pylist())
