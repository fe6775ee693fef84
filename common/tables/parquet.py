"""Parquet files. Floats stay floats, and all other cells become text."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..text import printable
from .grid import Grid, check_size
from .names import tidy

__all__ = ["read_parquet"]


def read_parquet(data: bytes, name: str) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        table = file.read(use_threads=False)
        table.validate(full=True)
        names = [tidy(title) for title in table.column_names]
        columns = [_plain(column) for column in table.columns]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} is a damaged or incomplete Parquet file ({printable(str(error).strip())})"
        ) from None
    return names, columns, np.arange(1, len(table) + 1, dtype=np.int64)


def _plain(column: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, records and raw bytes
        texts = ["" if value is None else str(value) for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
