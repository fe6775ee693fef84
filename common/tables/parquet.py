"""Parquet files. Floats stay floats, and all other cells become text."""

import re
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ..errors import InputError
from ..text import printable
from .grid import Grid, check_size
from .header import matched
from .names import shown, tidy
from .options import ReadOptions

__all__ = ["read_parquet"]


def read_parquet(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return the cells, and the options that read them."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        table = file.read(use_threads=False)
        table.validate(full=True)
        names = [tidy(title) for title in table.column_names]
        stored = [_unwrapped(column) for column in table.columns]
        columns = [_plain(column) for column in stored]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} is a damaged or incomplete Parquet file ({printable(str(error).strip())})"
        ) from None
    matched(names, options.columns, name)
    types = tuple(_kind(column.type) for column in stored)
    # Programs choose a type to suit all of a column's cells, so one row can change it.
    for title, found, wanted in zip_longest(names, types, options.types or types, fillvalue=""):
        if found != wanted:
            raise InputError(
                f"{name}: the column {shown(title)} has the type {shown(found)}, where "
                f"reading.types has {shown(wanted)}. Export it as before, or change the config"
            )
    numbers = np.arange(1, len(table) + 1, dtype=np.int64)
    return (names, columns, numbers), replace(options, types=types)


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
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
