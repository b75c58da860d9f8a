"""A Parquet file, or a folder of them, as a table."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import natural_order
from neur2sp_jax._base.text import read_bytes
from neur2sp_jax.tables.sources.objects import as_column
from neur2sp_jax.tables.sources.packed import check_expansion, library
from neur2sp_jax.tables.table import Table

MAX_EXPANDED_BYTES = 1 << 30
MAX_RATIO = 1000
"""Columns of zeros and ones take a bit a cell, or less, and are read as eight bytes."""

_DAMAGE = (OSError, ValueError, OverflowError, AttributeError, KeyError, TypeError)


def parquet_table(data: bytes, path: Path, *, spaced_index: bool = True) -> Table:
    """The columns of the file, after those that pandas marked as its index."""
    arrow, parquet = library("pyarrow", path), library("pyarrow.parquet", path)
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        check_expansion(path, len(data), _expanded(file.metadata), MAX_EXPANDED_BYTES, MAX_RATIO)
        schema = file.schema_arrow
        # Read as dictionaries, a long text that every row repeats is held once.
        flat = [field.name for field in schema if not field.type.num_fields]
        file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=flat)
        content = file.read(use_threads=False)
        pandas = schema.pandas_metadata or {}
        marked = pandas.get("index_columns", [])
        kinds = {c.get("field_name"): str(c.get("numpy_type")) for c in pandas.get("columns", [])}
        pairs = zip(content.column_names, content.columns, strict=True)
        ordered = sorted(pairs, key=lambda pair: pair[0] not in marked)
        columns = [_column(c.combine_chunks(), arrow, kinds.get(title, "")) for title, c in ordered]
        firsts = [column.drop_null()[:1].to_pylist() for _, column in ordered]
        spaced = _spaced_index(marked, content.num_rows) if spaced_index else {}
    except InputError:
        raise
    except (arrow.ArrowException, *_DAMAGE) as error:
        raise InputError(
            f"{path} is damaged, or is not a Parquet file ({error!s:.120}). Write it again."
        ) from None
    titles = ["" if title.startswith("__index_level_") else title.strip() for title, _ in ordered]
    index = sum(title in marked for title, _ in ordered)
    rows = np.arange(len(content)) + 1
    typed = {title: first[0] for title, first in zip(titles, firsts, strict=True) if first}
    table = Table(str(path), tuple(titles), tuple(columns), rows, index=index, examples=typed)
    return _indexed(table, spaced)


def parquet_folder(folder: Path) -> Table:
    """The rows of all its files. Subfolders called `key=value` add columns, which label them."""
    files = [
        file.relative_to(folder)
        for file in folder.rglob("*")
        if file.suffix.lower() in (".parquet", ".pq", ".parq") and file.is_file()
    ]
    files = [file for file in files if not any(part[0] in "._" for part in file.parts)]
    if not files:
        raise InputError(f"{folder} is a folder with no Parquet files. Name a table's file.")
    parts, cells = list[Table](), 0
    for file in sorted(files, key=lambda file: natural_order(file.as_posix())):
        parts.append(_partition(folder, file))
        cells += len(parts[-1]) * len(parts[-1].titles)
        check_expansion(folder, 8 * cells, 8 * cells, MAX_EXPANDED_BYTES, MAX_RATIO)
        if sorted(parts[-1].titles) != sorted(parts[0].titles):
            raise InputError(
                f"{parts[-1].source} has other columns than {parts[0].source}. Keep one table in "
                "the folder, or name one file."
            )
    first = parts[0]
    ranks = np.argsort(np.argsort(first.titles, kind="stable"))
    ordered = [[p.columns[c] for c in np.argsort(p.titles, kind="stable")[ranks]] for p in parts]
    columns = tuple(map(np.concatenate, zip(*ordered, strict=True)))
    return replace(first, source=str(folder), columns=columns, rows=np.arange(len(columns[0])) + 1)


def _partition(folder: Path, file: Path) -> Table:
    table = parquet_table(read_bytes(folder / file), folder / file, spaced_index=False)
    pairs = (map(unquote, part.split("=", 1)) for part in file.parts[:-1] if "=" in part)
    keys = {key: _key(text) for key, text in pairs if key not in table.titles}
    return _indexed(table, {key: np.full(len(table), cell, object) for key, cell in keys.items()})


def _indexed(table: Table, labels: dict[str, Array]) -> Table:
    titles, columns = (*labels, *table.titles), (*labels.values(), *table.columns)
    return replace(table, titles=titles, columns=columns, index=len(labels) + table.index)


def _key(text: str) -> str | float:
    """A program wrote it, so a point in it is a decimal point."""
    with contextlib.suppress(ValueError):
        if "." in text:
            return float(text)
    return "" if text == "__HIVE_DEFAULT_PARTITION__" else text


def _spaced_index(marked: list[Any], rows: int) -> dict[str, Array]:
    """pandas stores an evenly spaced index as its ends alone. One that only counts is no label."""
    for index in marked:
        if isinstance(index, dict) and index["kind"] == "range":
            labels = range(index["start"], index["stop"], index["step"])
            if len(labels) == rows and (index["name"] is not None or labels != range(rows)):
                return {str(index["name"] or ""): np.array(labels, float)}
    return {}


def _expanded(metadata: Any) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    return sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)


def _column(values: Any, arrow: Any, pandas_type: str) -> Array:
    if pandas_type.startswith("period["):  # Stored as counts, which only pandas can spell.
        counts = getattr(values, "storage", values).fill_null(np.iinfo(np.int64).min).to_numpy()
        with contextlib.suppress(ImportError):
            import pandas

            return as_column(list(pandas.arrays.PeriodArray(counts, dtype=pandas_type)))
    kind, types = values.type, arrow.types
    if types.is_dictionary(kind):
        words = as_column([*values.dictionary.to_pylist(), None])
        return words[values.indices.cast(arrow.int64()).fill_null(-1).to_numpy()]
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return values.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    return as_column(values.to_pylist())
