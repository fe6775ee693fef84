"""Columns in memory: read as a table, or written for another process to read."""

import io
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation import as_array
from .names import folded, shown, tidy
from .sheet import Sheet
from .table import Table

__all__ = ["as_parquet", "as_table", "categorical_columns"]

_BLANKS = ("None", "nan", "<NA>", "NaT")  # how Python, NumPy and pandas print a missing value
_CATEGORICAL = ("categor", "enum", "dictionary")  # how pandas, polars and Arrow name such types


def as_table(columns: Any, name: str = "the table") -> Table:
    """Accept a pandas, polars or Arrow table, or a mapping from names to columns.

    None and NaN are blanks. A value that is no number, such as an interval, counts as its text.
    """
    import pyarrow as pa

    if isinstance(columns, Table):
        return columns
    cells = {}
    for key in _names_of(columns, name):
        try:
            cells[tidy(str(key))] = _cells(columns[key])
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{name}: the column {shown(str(key))} must hold one number or one text a row "
                "(of one-hot labels, give the argmax)"
            ) from None
    lengths = {len(column) for column in cells.values()}
    if len(lengths) != 1:
        raise InputError(f"{name} needs one or more columns, all of one length")
    return Table(Sheet(Path(name), cells, np.arange(lengths.pop()), decimal="."))


def categorical_columns(columns: Any) -> set[str]:
    """Name the columns of a categorical type, whose values may yet look like numbers."""
    if isinstance(columns, Table):
        return set()
    named = {tidy(str(key)): columns[key] for key in _names_of(columns, "the table")}
    types = {key: getattr(c, "dtype", getattr(c, "type", "")) for key, c in named.items()}
    return {key for key in types if str(types[key]).lower().startswith(_CATEGORICAL)}


def _names_of(columns: Any, name: str) -> list[Any]:
    if hasattr(type(columns), "collect"):
        raise InputError(f"{name} is a lazy frame; give the result of its collect()")
    if hasattr(type(columns), "keys"):
        names = list(columns.keys())
    elif hasattr(columns, "schema"):
        names = list(getattr(columns, "column_names", None) or columns.columns)
    else:
        raise InputError(f"{name} must be a data frame, or a mapping from names to columns")
    if twice := [key for key, count in Counter(tidy(str(n)) for n in names).items() if count > 1]:
        raise InputError(f"{name} has two columns named {shown(twice[0])}")
    return names


def _cells(values: Any) -> Any:
    """Return an Arrow column of doubles, or of texts."""
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        column = values.to_arrow() if hasattr(type(values), "to_arrow") else values
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            column = pa.array(column, from_pandas=True)
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if isinstance(column.type, pa.BaseExtensionType):
            raise TypeError("its storage is not its value")
    except (pa.ArrowException, TypeError, OverflowError):
        column = _one_by_one(values)
    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    return pc.utf8_trim_whitespace(column.cast("string")).fill_null("")


def _one_by_one(values: Any) -> Any:
    """Convert what Arrow does not know: tensors, intervals, and mixtures of numbers and words."""
    import pyarrow as pa

    array = as_array(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or any(isinstance(cell, list | tuple | dict | np.ndarray) for cell in array):
        raise TypeError("a row holds several values")
    if array.dtype.kind in "biuf":
        return pa.array(array, from_pandas=True)
    blank = [not isinstance(cell, str) and str(cell) in _BLANKS for cell in array]
    return pa.array(list(map(str, array)), pa.string(), mask=np.array(blank, dtype=bool))


def as_parquet(
    columns: Mapping[str, Any], names: Mapping[str, str] | None = None, /, **roles: Any
) -> tuple[bytes, dict[str, str]]:
    """Return Parquet, which keeps every value as it is, and the `ReadOptions` that read it.

    Each of `roles` that is not None gets a column whose name none of `columns` has: that in
    `names`, if it can.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    taken, reading = set(map(folded, columns)), {}
    for role in (role for role, values in roles.items() if values is not None):
        reading[role] = (names or {}).get(role, role)
        while folded(reading[role]) in taken:
            reading[role] += "0"
        taken.add(folded(reading[role]))
    table = pa.table({**columns, **{name: roles[role] for role, name in reading.items()}})
    pq.write_table(table, file := io.BytesIO())
    return file.getvalue(), reading
