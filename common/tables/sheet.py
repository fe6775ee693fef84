"""One file's columns, each parsed when it is first needed."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..text import printable
from ..validation import Ints
from .names import tidy
from .numbers import Parsed, mark_votes, marks_shown, parse_numbers
from .units import ADORNED

__all__ = ["Sheet"]


class Sheet:
    """One file's columns, as Arrow arrays of trimmed text or of floats.

    Each column is parsed once and as a whole, so every site's share of it is read alike.
    A `strict` sheet has its `decimal` mark given, and reads each cell by that alone.
    `types` has those that the file stores. `parts` has each file of a folder, after its first row.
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
        types: Mapping[str, str] | None = None,
        parts: Sequence[tuple[int, Path]] = (),
    ) -> None:
        self.path, self.cells, self.row_numbers = path, cells, row_numbers
        self.decimal, self.delimiter, self.strict = decimal, delimiter, strict
        self.types, self._parts = types or {}, parts or [(0, path)]
        self.told: set[str] = set()  # the columns that a warning has named
        self.memo: dict[Any, Any] = {}  # what was found of the whole file, for every site's share
        self._parsed: dict[str, Parsed] = {}
        self._numeric: dict[str, bool] = {}
        self._encoded: dict[str, tuple[Ints, list[str]]] = {}

    def locate(self, row: int) -> str:
        _, path = self._parts[bisect_right(self._parts, row, key=lambda part: part[0]) - 1]
        return f"{printable(str(path))}, row {self.row_numbers[row]}"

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

    def words(self, column: str) -> Ints:
        """Return the positions of the cells that are neither numbers nor missing."""
        parsed = self.parsed(column)
        return np.flatnonzero(np.isnan(parsed.values) & ~parsed.ambiguous & ~parsed.missing)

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

    def near_number(self, column: str) -> int | None:
        """Return a cell such as "<5" or "2 lb" that keeps amounts from being numbers."""
        import pyarrow.compute as pc

        cells = self.cells[column]
        adorned = pc.match_substring_regex(cells, ADORNED).to_numpy()
        if 2 * adorned.sum() <= np.count_nonzero(~self.parsed(column).missing):
            return None
        amounts = cells.filter(adorned).unique()
        forms = pc.replace_substring_regex(amounts, "[-0-9., ]", "").unique()
        if len(amounts) < max(12, 4 * len(forms)) or len(forms) > 8:
            return None  # codes, such as the stages 2a and 2b
        words = self.words(column)
        return int(words[adorned[words].argmax()])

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
            self._encoded[column] = np.concatenate([codes[:0], *parts]), names
        return self._encoded[column]

    @cached_property
    def _usual_mark(self) -> str | None:
        """Return the decimal mark that the file's numbers show, or None if that is in doubt."""
        if self._shows(","):
            return None if self._shows(".") else ","
        return "." if self.delimiter != ";" or self._shows(".") else None

    def _shows(self, mark: str) -> bool:
        """Say whether any column of numbers has a cell that only this decimal mark can read."""
        import pyarrow.compute as pc

        for cells in (cells for cells in self.cells.values() if cells.type == "string"):
            # 1.234.567 shows a decimal comma too.
            sign = ",|[.][0-9]{3}[.]" if mark == "," else "[.,]"
            if not pc.any(pc.match_substring_regex(cells, sign)).as_py():
                continue
            votes = mark_votes(cells)
            if votes[mark].any() and votes["number"].sum() > votes["word"].sum():
                return True
        return False
