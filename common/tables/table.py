"""A table whose cells are read as numbers or as names on demand, and know their place."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..text import printable
from ..validation import Floats, Ints
from .names import folded, listed, shown, tidy
from .numbers import marks_shown
from .sheet import Sheet
from .units import is_currency

__all__ = ["Table"]

_HEAD = 1000  # rows


class Table:
    """Rows of one file. `read_table` makes it."""

    def __init__(self, sheet: Sheet, rows: Ints | None = None) -> None:
        self._sheet = sheet
        self._rows: Ints | slice = slice(None) if rows is None else rows

    def __len__(self) -> int:
        return len(self._sheet.row_numbers if isinstance(self._rows, slice) else self._rows)

    @property
    def path(self) -> Path:
        return self._sheet.path

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._sheet.cells)

    @property
    def strict(self) -> bool:
        """Whether this is a real site's table, where no row may affect how another is read."""
        return self._sheet.strict

    @property
    def whole(self) -> "Table":
        """All rows of the file."""
        return Table(self._sheet)

    @property
    def head(self) -> "Table":
        """The first rows."""
        return self.take(np.arange(min(len(self), _HEAD)))

    @property
    def memo(self) -> dict[Any, Any]:
        """A place for findings that hold for all rows of the file."""
        return self._sheet.memo

    def find(self, name: str) -> str | None:
        """Return the column called `name`, ignoring case and stray spaces, or None."""
        if (exact := tidy(name)) in self._sheet.cells:
            return exact
        wanted = folded(name)
        found = [column for column in self.columns if folded(column) == wanted]
        if len(found) > 1:
            raise InputError(
                f"{printable(str(self.path))}: {shown(name)} could mean any of the columns "
                f"{listed(found)}; rename one"
            )
        return found[0] if found else None

    def require(self, name: str, flag: str | None = None) -> str:
        """Return the column called `name`, or refuse and mention the `flag` that names it."""
        column = self.find(name)
        if column is None:
            raise InputError(
                f"{printable(str(self.path))} has no column {shown(name)}; its columns are "
                f"{listed(self.columns)}" + (f". Name the right one with {flag}" if flag else "")
            )
        return column

    def numbers(self, column: str, allow_missing: bool = False) -> Floats:
        """Return a column's finite numbers, with NaN for missing ones if they are allowed."""
        column = self.require(column)
        parsed = self._sheet.parsed(column)
        values = np.require(parsed.values[self._rows], requirements=["O", "W"])  # never a view
        bad = np.isnan(values)
        if allow_missing:
            bad &= ~parsed.missing[self._rows]
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.locate(row)}, column {shown(column)}: {self._complaint(column, row)}"
            )
        if parsed.unit and not is_currency(parsed.unit):
            self._tell(column, f"is read as numbers, without their unit {shown(parsed.unit)}")
        return values

    def sample(self, columns: Sequence[str]) -> Floats:
        """Return the first rows of these columns, with NaN for each cell that is no number."""
        rows = self.head._rows
        return np.array([self._sheet.parsed(column).values[rows] for column in columns]).T

    def texts(self, column: str) -> list[str]:
        """Return a column's cells as they are written."""
        return self._cells(column).cast("string").fill_null("").to_pylist()

    def stored(self, column: str) -> tuple[Any, str | None]:
        """Return a column as an Arrow array of text or floats, and any type that its file gave."""
        return self._cells(column), self._sheet.types.get(self.require(column))

    def is_numeric(self, column: str) -> bool:
        """Say whether the file's column holds numbers.

        A stray word among many numbers does not make it categorical; `numbers` names that cell.
        A strict table lets no cell decide a column's type, and leaves every cell to `numbers`.
        """
        column = self.require(column)
        if self.strict or self._sheet.is_numeric(column):
            return True
        if column not in self._sheet.told and (row := self._sheet.near_number(column)) is not None:
            cell, number = self._sheet.cells[column][row].as_py(), self._sheet.row_numbers[row]
            self._tell(
                column,
                f"counts as text because of cells such as {shown(cell)} in row {number}; if it "
                "holds amounts, write them as plain numbers in one unit",
            )
        return False

    def categories(self, column: str) -> tuple[Ints, list[str]]:
        """Return each row's code, and the sorted distinct texts. A blank cell is the text ""."""
        codes, names = self._sheet.encoded(self.require(column))
        if isinstance(self._rows, slice):
            return codes.astype(np.int64), list(names)
        codes = codes[self._rows]
        if len(names) > len(codes):
            present, codes = np.unique(codes, return_inverse=True)
        else:  # counting is quicker than sorting
            occurs = np.bincount(codes, minlength=len(names)) > 0
            present, codes = np.flatnonzero(occurs), (occurs.cumsum() - 1)[codes]
        return codes.astype(np.int64, copy=False), [names[code] for code in present]

    def locate(self, row: int) -> str:
        """Name the file and row, as an editor or a spreadsheet numbers it."""
        return self._sheet.locate(self._in_sheet(row))

    def take(self, rows: ArrayLike) -> "Table":
        """Return the rows at these positions, or under this mask. They keep their locations."""
        chosen = np.asarray(rows)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.int64)
        return Table(self._sheet, chosen if isinstance(self._rows, slice) else self._rows[chosen])

    def to_parquet(self) -> bytes:
        """Return these rows alone as a file. Each cell stays the text or the float that it is."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        whole, file = pa.table(dict(self._sheet.cells)), pa.BufferOutputStream()
        pq.write_table(whole if isinstance(self._rows, slice) else whole.take(self._rows), file)
        return file.getvalue().to_pybytes()

    def _cells(self, column: str) -> Any:
        cells = self._sheet.cells[column := self.require(column)]
        if isinstance(self._rows, slice):
            return cells
        if cells.num_chunks > 1 and cells.nbytes < 2**30:  # or Arrow joins them for each site
            import pyarrow as pa

            if column not in self.memo:
                self.memo[column] = pa.chunked_array([cells.combine_chunks()])
            cells = self.memo[column]
        return cells.take(self._rows)

    def _tell(self, column: str, news: str) -> None:
        """Warn of a column once, however many sites share it."""
        if column not in self._sheet.told:
            self._sheet.told.add(column)
            warn(f"{printable(str(self.path))}: the column {shown(column)} {news}")

    def _in_sheet(self, row: int) -> int:
        return int(row if isinstance(self._rows, slice) else self._rows[row])

    def _complaint(self, column: str, row: int) -> str:
        parsed, position = self._sheet.parsed(column), self._in_sheet(row)
        value = self._sheet.cells[column][position].as_py()
        text = "" if value is None else str(value)
        if not text:
            return "the cell is empty, and a number is needed; fill it in or delete the row"
        if parsed.missing[position]:
            return f"{shown(text)} marks a missing value; fill it in or delete the row"
        if parsed.ambiguous[position]:
            return (
                f"the mark in {shown(text)} could set off decimals or thousands; "
                "give the file's decimal mark with --decimal . or --decimal ,"
            )
        if parsed.unit and re.search(r"\d", text) and parsed.unit not in text:
            return f"{shown(text)} lacks the unit {shown(parsed.unit)} that other cells have"
        if marks_shown(text) and parsed.mark not in marks_shown(text):
            return f"{shown(text)} does not fit the column's decimal mark (see --decimal)"
        if marks_shown(text) and "e" not in text.lower() and len(text) < 300:
            return f"{shown(text)} has no % sign, and other cells of the column have one"
        if folded(text) == folded(column):
            return "the header is repeated here; delete the row"
        return f"{shown(text)} is not a finite number"
