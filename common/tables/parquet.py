"""Parquet files. Floats stay floats, and all other cells become text."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..text import printable
from .grid import Grid, check_size, typed_grid
from .options import ReadOptions

__all__ = ["read_parquet"]

_SPARK_VECTOR = ["type", "size", "indices", "values"]


def read_parquet(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return the cells, and the options that read them."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        table = file.read(use_threads=False)
        table.validate(full=True)
        stored = list(_fields(table.column_names, table.columns))
        columns = [_plain(column) for _, column in stored]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} is a damaged or incomplete Parquet file ({printable(str(error).strip())})"
        ) from None
    types = tuple(_kind(column.type) for _, column in stored)
    grid = typed_grid([title for title, _ in stored], columns, types, options, name)
    return grid, replace(options, types=types)


def _fields(titles: Iterable[str], columns: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each column by its name, and the fields of a record as columns called `a.b`."""
    import pyarrow as pa

    for title, column in zip(titles, map(_unwrapped, columns), strict=True):
        fields = [field.name for field in column.type] if pa.types.is_struct(column.type) else []
        if fields and fields != _SPARK_VECTOR:
            yield from _fields([f"{title}.{field}" for field in fields], column.flatten())
        else:
            yield title, column


def _unwrapped(column: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        return column.cast(column.type.value_type)
    if isinstance(column.type, pa.BaseExtensionType):
        return pa.chunked_array([part.storage for part in column.chunks], column.type.storage_type)
    return column


def _kind(stored: Any) -> str:
    """Name a type. Types whose cells read alike share a name."""
    if re.match("(large_|fixed_size_)?(string|binary)", str(stored)):
        return "text"
    return "integer" if re.match(r"u?int\d", str(stored)) else str(stored)


def _plain(column: Any) -> Any:
    """Convert a column, so that each cell's result depends on that cell and the type alone."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    try:
        # Bytes that are all UTF-8 come out as `_text` gives them. Other types are tried on a blank.
        (column if _kind(column.type) == "text" else pa.nulls(1, column.type)).cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, records and raw bytes
        return pa.chunked_array([list(map(_text, column.to_pylist()))], pa.string())
    return column.cast(pa.string()).fill_null("")


def _text(value: Any) -> str:
    if isinstance(value, dict) and list(value) == _SPARK_VECTOR:  # spelled as Spark prints it
        sparse = value["size"], value["indices"], value["values"]
        return str(value["values"] if value["type"] else sparse)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
