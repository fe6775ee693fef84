"""A table whose cells are read as numbers or as names on demand, and know their place."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..text import printable
from ..validation import Floats, Ints
from .names import folded, listed, shown, tidy
from .numbers import Parsed, marks_shown, parse_numbers

__all__ = ["Sheet", "Table"]


class Sheet:
    """One file's columns, as Arrow arrays of trimmed text or of floats.

    Each column is parsed once and as a whole, so every site's share of it is read alike.
    A `strict` sheet has its `decimal` mark given, and reads each cell by that alone.
    """

    def __init__(
        self,
        path: Path,
        cells: Mapping[str, Any],
        row_numbers: Ints,
        *,
        decimal: str | None = None,
        delimiter: str | None = None,
        strict: bool = False,
    ) -> None:
        self.path, self.cells, self.row_numbers = path, cells, row_numbers
        self.decimal, self.delimiter, self.strict = decimal, delimiter, strict
        self._parsed: dict[str, Parsed] = {}
        self._numeric: dict[str, bool] = {}
        self._encoded: dict[str, tuple[Ints, list[str]]] = {}

    def parsed(self, column: str) -> Parsed:
        if column not in self._parsed:
            cells = self.cells[column]
            if cells.type == "string":
                parsed = parse_numbers(cells, self.decimal, lambda: self._usual_mark)
            else:
                values = cells.to_numpy()
                finite = np.where(np.isfinite(values), values, np.nan)
                parsed = Parsed(finite, np.isnan(values), np.zeros(len(values), dtype=bool))
            self._parsed[column] = parsed
        return self._parsed[column]

    def is_numeric(self, column: str) -> bool:
        if column not in self._numeric:
            parsed, cells = self.parsed(column), self.cells[column]
            numbers = ~np.isnan(parsed.values) | parsed.ambiguous
            words = cells.filter(~numbers & ~parsed.missing).unique()
            self._numeric[column] = (
                not len(words)
                or cells.type != "string"
                or all(map(marks_shown, words[:1000].to_pylist()))
                or len(cells.filter(numbers).unique()) >= 5 * len(words)
            )
        return self._numeric[column]

    def encoded(self, column: str) -> tuple[Ints, list[str]]:
        if column not in self._encoded:
            import pyarrow.compute as pc

            cells = self.cells[column].cast("string").fill_null("")
            distinct = cells.unique()
            texts = [tidy(text) for text in distinct.to_pylist()]
            names = sorted(set(texts))
            position = {name: code for code, name in enumerate(names)}
            codes = np.array([position[text] for text in texts], np.min_scalar_type(len(names)))
            parts = [codes[part.to_numpy()] for part in pc.index_in(cells, distinct).chunks]
            self._encoded[column] = np.concatenate(parts), names
        return self._encoded[column]

    @cached_property
    def _usual_mark(self) -> str | None:
        """Return the decimal mark that the first rows show, or None if that is in doubt."""
        marks: set[str] = set()
        depth = max(10, 5000 // len(self.cells))
        for cells in self.cells.values():
            if cells.type == "string":
                fits = [marks_shown(text) for text in cells[:depth].to_pylist() if text]
                if 2 * sum(map(bool, fits)) > len(fits):
                    marks.update(*(fit for fit in fits if len(fit) == 1))
        if not marks:
            return None if self.delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None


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
        return values

    def is_numeric(self, column: str) -> bool:
        """Say whether the file's column holds numbers.

        A stray word among many numbers does not make it categorical; `numbers` names that cell.
        A strict table lets no cell decide a column's type, and leaves every cell to `numbers`.
        """
        column = self.require(column)
        return self.strict or self._sheet.is_numeric(column)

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
        return f"{printable(str(self.path))}, row {self._sheet.row_numbers[self._in_sheet(row)]}"

    def take(self, rows: ArrayLike) -> "Table":
        """Return the rows at these positions, or under this mask. They keep their locations."""
        chosen = np.asarray(rows)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.int64)
        return Table(self._sheet, chosen if isinstance(self._rows, slice) else self._rows[chosen])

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
        if marks_shown(text) and parsed.mark not in marks_shown(text):
            return f"{shown(text)} does not fit the column's decimal mark (see --decimal)"
        if marks_shown(text) and "e" not in text.lower() and len(text) < 300:
            return f"{shown(text)} has no % sign, and other cells of the column have one"
        if folded(text) == folded(column):
            return "the header is repeated here; delete the row"
        return f"{shown(text)} is not a finite number"
