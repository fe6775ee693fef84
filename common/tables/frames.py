"""Columns in memory: read as a table, or written for another process to read."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .names import folded, shown, tidy
from .sheet import Sheet
from .table import Table

__all__ = ["as_parquet", "as_table"]


def as_table(columns: Any, name: str = "the table") -> Table:
    """Accept a data frame, or a mapping from names to columns. None and NaN are blanks."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(columns, Table):
        return columns
    if not hasattr(columns, "keys"):
        raise InputError(f"{name} must be a data frame, or a mapping from names to columns")
    cells = {}
    for key in list(columns.keys()):
        try:
            column = pa.chunked_array([pa.array(columns[key], from_pandas=True)])
            if pa.types.is_boolean(column.type):
                column = pc.if_else(column, "True", "False")
            if pa.types.is_floating(column.type):
                cells[tidy(str(key))] = column.cast(pa.float64())
            else:
                cells[tidy(str(key))] = pc.utf8_trim_whitespace(column.cast("string")).fill_null("")
        except (pa.ArrowException, TypeError, OverflowError):
            raise InputError(
                f"{name}: the column {shown(str(key))} must hold one number or one text a row"
            ) from None
    lengths = {len(column) for column in cells.values()}
    if len(lengths) != 1:
        raise InputError(f"{name} needs one or more columns, all of one length")
    return Table(Sheet(Path(name), cells, np.arange(lengths.pop()), decimal="."))


def as_parquet(columns: Mapping[str, Any], **roles: Any) -> tuple[bytes, dict[str, str]]:
    """Return Parquet, which keeps every value as it is, and the `ReadOptions` that read it.

    Each of `roles` that is not None gets a column whose name none of `columns` has.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    taken, reading = set(map(folded, columns)), {}
    for role in (role for role, values in roles.items() if values is not None):
        reading[role] = role
        while reading[role] in taken:
            reading[role] += "0"
    table = pa.table({**columns, **{name: roles[role] for role, name in reading.items()}})
    pq.write_table(table, file := io.BytesIO())
    return file.getvalue(), reading
