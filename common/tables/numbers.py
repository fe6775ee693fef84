"""Reading a column of text as numbers: decimal marks, thousands, percentages and blanks."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..validation import Bools, Floats
from .units import AMOUNT_LIKE, is_currency, without_unit

__all__ = [
    "ENOUGH",
    "MISSING",
    "MISSING_SIGNS",
    "MISSING_WORDS",
    "Parsed",
    "is_number",
    "mark_votes",
    "marks_shown",
    "parse_numbers",
]

# Marks for a missing value, in lower case. The plain words may also be a category, or a header.
MISSING_SIGNS = (
    *("", "na", "n/a", "n.a.", "n.a", "n/d", "n.d.", "k.a.", "<na>", "nan", "nat", "null"),
    *("#n/a", "#na", "#nv", "#null!", "(null)", "<null>", "[null]", "(blank)", "\\n"),
    *("?", "??", ".", "..", "...", "-", "--", "---", "–", "—"),
)
MISSING_WORDS = ("none", "missing", "unknown", "undefined", "not available", "not recorded")
MISSING = MISSING_SIGNS + MISSING_WORDS
ENOUGH = 3  # cells that must show a decimal mark before it decides what many a 1.234 is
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
    unit: str = ""


def marks_shown(text: str) -> set[str]:
    """Return the decimal marks under which `text` is a number."""
    return {mark for mark, grammar in _GRAMMAR.items() if re.match(grammar, text)}


def is_number(text: str) -> bool:
    return bool(marks_shown(text))


def mark_votes(cells: Any) -> dict[str, Bools]:
    """Sort a column's cells into each "number" and each "word", and the numbers by their mark.

    Under "." and "," are those that only this mark reads, and under "either" those like 1.234.
    """
    bare = without_unit(cells)[0]
    point, comma, marked = (_where(bare, pattern) for pattern in (*_GRAMMAR.values(), "[.,]"))
    return {
        "number": point | comma,
        "word": ~(point | comma | _missing(cells)),
        ".": point & ~comma,
        ",": comma & ~point,
        "either": point & comma & marked,
    }


def parse_numbers(cells: Any, decimal: str | None, usual_mark: Callable[[], str | None]) -> Parsed:
    """Parse an Arrow column of trimmed text.

    Without `decimal`, the column's own cells decide the mark. If they all fit both marks, a mark
    is read as decimal only where `usual_mark`, the habit of the rest of the file, agrees.
    With `decimal`, a cell's number depends on no other cell, though others may make it unusable.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    nowhere = np.zeros(len(cells), dtype=bool)
    if decimal != ",":
        try:
            values = pc.cast(cells, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
        else:
            if np.isfinite(values).all() and (decimal or _plain_points(cells, values, usual_mark)):
                return Parsed(values, nowhere, nowhere)

    missing = _missing(cells)
    if not _where(cells, AMOUNT_LIKE).any():
        return Parsed(np.full(len(cells), np.nan), missing, nowhere)
    written, (cells, unit) = cells, without_unit(cells)
    fits = {mark: _where(cells, _GRAMMAR[mark]) for mark in decimal or ".,"}
    mark, ambiguous = (decimal, nowhere) if decimal else _own_mark(cells, fits, usual_mark)

    text = pc.if_else(fits[mark] & ~ambiguous, cells, "nan")
    for old, new in ((_other(mark), ""), (",", "."), ("%", "e-2")):
        text = pc.replace_substring(text, old, new)
    if _where(cells, "[^-0-9.,%]").any():
        text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), _GAP, "")
    values = pc.cast(text, pa.float64()).to_numpy()
    usable = np.isfinite(values)
    percent = pc.ends_with(cells, "%").to_numpy() & usable
    if percent.any():
        usable &= percent | (np.abs(values) <= 1)  # a bare 12 among percentages has two readings
    if unit and not is_currency(unit):
        usable &= pc.not_equal(cells, written).to_numpy() | (values == 0)  # so has 800 among 1 kg
    return Parsed(np.where(usable, values, np.nan), missing, ambiguous, mark, unit)


def _plain_points(cells: Any, values: Floats, usual_mark: Callable[[], str | None]) -> bool:
    """Say quickly whether the points of a column that Python could read are surely decimal."""
    if any(marks_shown(text) == {"."} for text in cells[:100].to_pylist()):
        return True
    whole = values == values.round()
    if whole.all():
        return not _where(cells, "[.]").any()
    return usual_mark() == "." and not _grouped(cells, whole & (np.abs(values) >= 100))


def _own_mark(
    cells: Any, fits: dict[str, Bools], usual_mark: Callable[[], str | None]
) -> tuple[str, Bools]:
    """Return a column's decimal mark, and the cells that it leaves in doubt."""
    mark = max(fits, key=lambda mark: fits[mark].sum())
    shown, against = fits[mark] & ~fits[_other(mark)], fits[_other(mark)] & ~fits[mark]
    either = _where(cells, _EITHER_WAY)
    if against.any():  # the column uses both marks
        return mark, either
    if shown.any():  # a stray 0,5 does not turn many a 1.234 into 1234
        thousands = either & _where(cells, f"[{_other(mark)}]")
        return mark, thousands & (shown.sum() < ENOUGH and thousands.sum() > 5 * shown.sum())
    marked = fits["."] & _where(cells, "[.,]")
    if not marked.any() or (usual := usual_mark()) is None or _grouped(cells, fits["."]):
        return mark, marked
    return usual, marked & _where(cells, f"[{_other(usual)}]")


def _grouped(cells: Any, among: Bools) -> bool:
    """Say whether 987 stands beside 1.230. A program that keeps that last 0 would write 987.000."""
    return bool(
        among.any()
        and _where(cells.filter(among), "^[-+−]?[1-9][0-9]{2}$").any()
        and _where(cells, "[.,][0-9]{2}0$").any()
    )


def _missing(cells: Any) -> Bools:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)).to_numpy()


def _where(cells: Any, pattern: str) -> Bools:
    import pyarrow.compute as pc

    return pc.match_substring_regex(cells, pattern).to_numpy()


def _other(mark: str) -> str:
    return "," if mark == "." else "."
