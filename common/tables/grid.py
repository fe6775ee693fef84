"""From rows of cells to named columns: padding, blank rows, index columns and limits."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_ROWS
from ..validation import Ints
from .header import Header, Record, matched
from .names import PADDING, listed, shown, tidy
from .options import ReadOptions

__all__ = [
    "MAX_COLUMNS",
    "Grid",
    "NoRowsError",
    "check_size",
    "gather",
    "name_columns",
    "no_header",
    "typed_grid",
]

Grid = tuple[list[str], list[Any], Ints]  # the header, its Arrow columns, and the rows' numbers

MAX_COLUMNS = 100_000
_UNNAMED = re.compile(r"Unnamed: \d+")
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__", re.I)


class NoRowsError(InputError):
    """A file holds no cases, which one part of a folder may."""


def check_size(name: str, *, rows: int = 0, columns: int = 0) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name} has more than the limit of {limit:,} {what}")


def no_header(records: list[Record], name: str) -> InputError:
    """Return the error for a file in which no row names the columns."""
    if not records:
        return NoRowsError(f"{name} is empty")
    return InputError(
        f"{name} has no header: it starts with {listed(records[0][1])}. "
        "Add a row of column names above the data"
    )


def gather(records: Iterable[Record], header: Header, name: str, *, delimited: bool) -> Grid:
    """Collect the rows below the header. In `delimited` text a short row is an error."""
    import pyarrow as pa

    width = len(header.names)
    named = max(position for position, text in enumerate(header.names) if text) + 1

    def fitted(row: int, cells: list[str]) -> list[str]:
        extra = "".join(cells[width:]).strip(PADDING)
        if extra or (delimited and len(cells) < named and "".join(cells).strip(PADDING)):
            advice = "; check its quotes, decimal commas and --delimiter" if delimited else ""
            raise InputError(
                f"{name}, row {row} has {len(cells)} cell{'s' * (len(cells) > 1)} "
                f"({listed(cells)}), and the header in row {header.row} has {named}{advice}"
            )
        return cells[:width] + [""] * (width - len(cells))

    chunks: list[list[Any]] = [[] for _ in range(width)]
    numbers = [np.empty(0, dtype=np.int64)]
    below, count = (record for record in records if record[0] > header.row), 0
    while batch := list(islice(below, 1 + 200_000 // width)):
        check_size(name, rows=(count := count + len(batch)))
        rows = [cells if len(cells) == width else fitted(row, cells) for row, cells in batch]
        numbers.append(np.array([row for row, _ in batch], dtype=np.int64))
        for chunk, column in zip(chunks, zip(*rows, strict=True), strict=True):
            chunk.append(pa.array(column, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return header.names, columns, np.concatenate(numbers)


def typed_grid(
    titles: Sequence[str], columns: list[Any], types: Sequence[str], options: ReadOptions, name: str
) -> Grid:
    """Return the grid of a format that types its columns. They must be as `options` say.

    Programs choose a type to suit all of a column's cells, so one row can change it.
    """
    names = [tidy(title) for title in titles]
    matched(names, options.columns, name)
    for title, found, wanted in zip_longest(names, types, options.types or types, fillvalue=""):
        if found != wanted:
            raise InputError(
                f"{name}: the column {shown(title)} has the type {shown(found)}, where "
                f"reading.types has {shown(wanted)}. Export it as before, or change the config"
            )
    return names, columns, np.arange(1, max(map(len, columns), default=0) + 1, dtype=np.int64)


def name_columns(grid: Grid, name: str, strict: bool) -> tuple[dict[str, Any], Ints]:
    """Return trimmed columns by name, without blank rows, empty edges or an index column.

    If `strict`, the header alone decides which columns there are, and whether blank rows count.
    """
    import pyarrow.compute as pc

    names, columns, numbers = grid
    used = np.zeros(len(numbers), dtype=bool)
    cells: dict[str, Any] = {}
    _refuse_repeats(names, name)
    indexed = False
    for position, title in enumerate(names):
        column = columns[position]
        if column.type == "string":
            column = columns[position] = _trimmed(column)
            filled = pc.not_equal(column, "").to_numpy()
        else:
            filled = column.is_valid().to_numpy()
        used |= filled
        if _INDEX.fullmatch(title) or not (title or cells):
            indexed |= bool(filled.any())
        elif title and (strict or filled.any() or not _UNNAMED.fullmatch(title)):
            cells[title] = column
        elif filled.any():
            row = int(filled.argmax())
            raise InputError(
                f"{name}, row {numbers[row]}: {shown(str(column[row]))} stands in column "
                f"{position + 1}, which has no name in the header; name it or delete it"
            )
    if not (cells and used.any()):
        raise NoRowsError(f"{name} has no rows of data below its header {listed(names)}")
    # In a table of one column, a blank row is a missing value.
    if strict:
        used |= sum(not _UNNAMED.fullmatch(title) for title in cells) == 1
    elif len(cells) == 1 and not indexed:
        used[: np.flatnonzero(used)[-1]] = True
    if used.all():
        return cells, numbers
    return {title: column.filter(used) for title, column in cells.items()}, numbers[used]


def _trimmed(column: Any) -> Any:
    """Trim each cell. A look at the bytes shows that most columns have no padding at all."""
    import pyarrow.compute as pc

    stores = (chunk.buffers()[2] for chunk in column.chunks)
    # As signed bytes, all that is not ASCII lies below the space too.
    if all(np.frombuffer(store, np.int8).min(initial=127) > 32 for store in stores if store):
        return column
    return pc.utf8_trim(column, PADDING)


def _refuse_repeats(names: Sequence[str], name: str) -> None:
    for title, count in Counter(names).items():
        if title and count > 1:
            raise InputError(f"{name} has {count} columns called {shown(title)}; rename them")
