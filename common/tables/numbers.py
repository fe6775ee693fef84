"""Reading a column of text as numbers: decimal marks, thousands, percentages and blanks."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..validation import Bools, Floats

__all__ = ["MISSING", "Parsed", "is_number", "mark_votes", "marks_shown", "parse_numbers"]

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", ".", "-")
_GAP = "[ \u00a0\u2009\u202f'’]"


def _grammar(mark: str, thousands: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:(?:[{thousands}][0-9]{{3}})+|(?:{_GAP}[0-9]{{3}})+)"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"^[-+−]?{digits}(?:[eE][-+]?[0-9]+|{_GAP}?%)?$"


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_EITHER_WAY = "^[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


@dataclass(frozen=True)
class Parsed:
    """A column's values, with NaN wherever a cell holds no finite number."""

    values: Floats
    missing: Bools
    ambiguous: Bools  # cells such as 1,234, where nothing shows which mark the comma is
    mark: str = "."


def marks_shown(text: str) -> set[str]:
    """Return the decimal marks under which `text` is a number."""
    return {mark for mark, grammar in _GRAMMAR.items() if re.match(grammar, text)}


def is_number(text: str) -> bool:
    return bool(marks_shown(text))


def mark_votes(cells: Any) -> dict[str, Bools]:
    """Return the cells that are numbers only under ".", only under ",", and differently by ".,"."""
    import pyarrow.compute as pc

    point, comma, marked = (
        pc.match_substring_regex(cells, pattern).to_numpy()
        for pattern in (_GRAMMAR["."], _GRAMMAR[","], "[.,]")
    )
    return {".": point & ~comma, ",": comma & ~point, ".,": point & comma & marked}


def parse_numbers(cells: Any, decimal: str | None, usual_mark: Callable[[], str | None]) -> Parsed:
    """Parse an Arrow column of trimmed text.

    Without `decimal`, the column's own cells decide the mark. If they all fit both marks, a mark
    is read as decimal only where `usual_mark`, the habit of the rest of the file, agrees.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    def where(pattern: str) -> Bools:
        return pc.match_substring_regex(cells, pattern).to_numpy()

    nowhere = np.zeros(len(cells), dtype=bool)
    if decimal == "." or (decimal is None and usual_mark() == "."):
        try:
            values = pc.cast(cells, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
        else:
            if np.isfinite(values).all():
                return Parsed(values, nowhere, nowhere)

    fits = {mark: where(_GRAMMAR[mark]) for mark in decimal or ".,"}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    ambiguous = nowhere
    if decimal is None and np.array_equal(fits["."], fits[","]):
        mark = usual_mark() or "."
        ambiguous = fits["."] & where("[.,]" if usual_mark() is None else f"[{_other(mark)}]")
    elif decimal is None and (fits[_other(mark)] & ~fits[mark]).any():
        ambiguous = where(_EITHER_WAY)  # the column uses both marks

    text = pc.if_else(fits[mark] & ~ambiguous, cells, "nan")
    for old, new in ((_other(mark), ""), (",", "."), ("%", "e-2")):
        text = pc.replace_substring(text, old, new)
    if where("[^-0-9.,%]").any():
        text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), _GAP, "")
    values = pc.cast(text, pa.float64()).to_numpy()
    usable = np.isfinite(values)
    percent = pc.ends_with(cells, "%").to_numpy() & usable
    if percent.any():
        usable &= percent | (np.abs(values) <= 1)  # a bare 12 among percentages has two readings
    missing = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)).to_numpy()
    return Parsed(np.where(usable, values, np.nan), missing, ambiguous, mark)


def _other(mark: str) -> str:
    return "," if mark == "." else "."
