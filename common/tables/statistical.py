"""Stata, SPSS and SAS files, through pyreadstat. A code stands for its value label."""

import hashlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError, warn
from ..text import printable
from .cells import cell_text
from .grid import Grid, check_size, typed_grid
from .names import shown
from .options import ReadOptions

__all__ = ["read_statistical"]

_READERS = {"stata": "read_dta", "spss": "read_sav", "sas": "read_sas7bdat", "xport": "read_xport"}


def read_statistical(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return the cells, and the options that read them."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{name} is a Stata, SPSS or SAS file; to read it, run: pip install 'fedcp[stats]'"
        ) from None

    if options.format == "xport" and len(data) % 80:  # it has no count of rows, only whole records
        raise InputError(f"{name} is incomplete: it ends in the middle of its rows")
    read = getattr(pyreadstat, _READERS[options.format or ""])
    try:
        stored, about = read(io.BytesIO(data), output_format="dict", encoding=options.encoding)
    except MemoryError:
        raise
    except Exception as error:  # ReadStat's own errors, and Python's for a bad text or date
        raise InputError(
            f"{name} is damaged, or its text needs --encoding ({printable(str(error).strip())})"
        ) from None
    rows = max(map(len, stored.values()), default=0)
    check_size(name, rows=rows, columns=len(stored))
    if about.number_rows is not None and about.number_rows > rows:
        raise InputError(f"{name} is incomplete: it has {rows:,} of {about.number_rows:,} rows")
    columns, types = [], []
    for title, values in stored.items():
        labels = about.variable_value_labels.get(title, {})
        numeric = about.readstat_variable_types[title] != "string"
        if numeric and not labels.keys().isdisjoint(values) and {*values} - {*labels, None}:
            warn(
                f"{name}: only some codes of {shown(str(title))} have a value label. Those are "
                "read as their label, and the others as numbers"
            )
        form = about.original_variable_types.get(title)
        column, kind = _column(values, labels, numeric, form, options.decimal or ".")
        columns.append(column)
        types.append(kind)
    grid = typed_grid([title or "" for title in stored], columns, types, options, name)
    return grid, replace(options, types=tuple(types))


def _column(
    values: Sequence[Any], labels: Mapping[Any, str], numeric: bool, form: str | None, mark: str
) -> tuple[Any, str]:
    """Return an Arrow column, and a name for all that decides how its cells are read."""
    import pyarrow as pa

    kind = "text"
    if labels:  # a new label would change every row that has its code
        pairs = sorted((cell_text(code, "."), label) for code, label in labels.items())
        kind = f"value labels {hashlib.sha256(ascii(pairs).encode()).hexdigest()[:12]}"
    elif numeric and all(isinstance(value, int | float | None) for value in values):
        return pa.chunked_array([pa.array(values, pa.float64(), from_pandas=True)]), "double"
    elif numeric:
        kind = f"date {form}"
    texts = [cell_text(labels.get(value) or value, mark) for value in values]
    return pa.chunked_array([texts], pa.string()), kind
