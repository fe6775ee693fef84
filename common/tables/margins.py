"""Noticing rows of units, totals and notes at a table's ends, which would pass for cases.

Such a row is refused or named. None is left out, so these checks change no row's values.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..errors import InputError, warn
from ..validation import Floats
from .grid import Grid
from .names import shown, tidy
from .numbers import MISSING
from .sheet import Sheet

__all__ = ["check_margins", "rows_called_totals"]

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.I)
_HEAD, _FOOT = 3, 6  # rows at the start and the end that may be no cases
_SAMPLE = 200  # rows at each end, and columns, that show what an ordinary row is like
_FEW = 8  # with fewer ordinary rows than this, a pattern may be chance


def rows_called_totals(grid: Grid) -> dict[int, str]:
    """Return the first and last rows that hold a word such as Total, unique in its column."""
    import pyarrow.compute as pc

    _, columns, numbers = grid
    foot = max(len(numbers) - _FOOT, 1)
    called = {}
    for cells in (cells for cells in columns if cells.type == "string"):
        texts = cells[:1].to_pylist() + cells[foot:].to_pylist()
        for row, text in zip([*numbers[:1], *numbers[foot:]], texts, strict=True):
            if _SUMMARY.fullmatch(tidy(text)) and pc.sum(pc.equal(cells, text)).as_py() == 1:
                called[int(row)] = tidy(text)
    return dict(sorted(called.items()))


def check_margins(sheet: Sheet, called: dict[int, str], name: str) -> None:
    """Refuse a row that is `called` a total and is one. Warn of another that seems no case."""
    for number, word in called.items():
        row = int(sheet.row_numbers.searchsorted(number))
        # The word may have stood alone in an index column.
        if number in sheet.row_numbers[row : row + 1] and _summarises(sheet, row, called=True):
            raise InputError(
                f"{name}, row {number}: the row {shown(word)} sums up other rows and is not a "
                "case; delete it"
            )
    if len(sheet.row_numbers) <= _FEW:
        return
    ends = _ends(sheet)
    doubts = dict(
        [*_odd_rows(sheet, ends), *_sums(sheet, ends), *_words_among_numbers(sheet, ends)]
    )
    for row, doubt in sorted(doubts.items()):
        warn(f"{name}, row {sheet.row_numbers[row]} {doubt}; if it is not a case, delete it")


def _ends(sheet: Sheet) -> Sheet:
    """Return the first and last rows, each numbered by its position. They are quick to search."""
    import pyarrow as pa

    count = len(sheet.row_numbers)
    head, tail = min(_SAMPLE, count), max(_SAMPLE, count - _SAMPLE)
    cells = {
        column: pa.chunked_array(whole[:head].chunks + whole[tail:].chunks, whole.type)
        for column, whole in islice(sheet.cells.items(), _SAMPLE)
    }
    positions = np.r_[:head, tail:count]
    return Sheet(sheet.path, cells, positions, decimal=sheet.decimal, delimiter=sheet.delimiter)


def _margin(ends: Sheet) -> list[int]:
    """Return the places among `ends` where a summary may stand."""
    count = len(ends.row_numbers)
    return [0, *range(max(count - _FOOT, _FEW), count)]


def _words_among_numbers(sheet: Sheet, ends: Sheet) -> Iterator[tuple[int, str]]:
    """Find text at the very top or bottom of a column that otherwise holds only numbers."""
    for column in ends.cells:
        if not len(near := ends.words(column)) or len(near) > _HEAD + _FOOT:
            continue
        words, parsed = sheet.words(column), sheet.parsed(column)
        numbers = np.flatnonzero(~np.isnan(parsed.values))
        if len(numbers) < _FEW or len(words) > len(near):
            continue
        above, below = words[words < min(numbers[0], _HEAD)], words[words > numbers[-1]]
        if len(above) + len(below) == len(words) and sheet.cells[column].type == "string":
            for rows, kind in ((above, "a row of units"), (below, "a footer")):
                for row in map(int, rows[:1]):
                    text = shown(sheet.cells[column][row].as_py())
                    yield (
                        row,
                        f"looks like {kind}: it has {text} among the numbers of {shown(column)}",
                    )


def _sums(sheet: Sheet, ends: Sheet) -> Iterator[tuple[int, str]]:
    """Find a number that towers over its column, and is the sum of the others."""
    margin = _margin(ends)
    for column in ends.cells:
        sizes = np.nan_to_num(np.abs(ends.parsed(column).values))
        usual = np.delete(sizes, margin).max()
        for row in (int(ends.row_numbers[at]) for at in margin if sizes[at] / 1.5 > usual):
            value, others = _against(sheet, column, row)
            with np.errstate(all="ignore"):  # subtotals double the sum
                sums = np.isclose(value, [others.sum(), others.sum() / 2], rtol=1e-3, atol=0)
            if np.count_nonzero(others) >= _FEW and sums[: 1 + (len(others) > 4 * _FEW)].any():
                yield row, f"looks like a row of totals: its {shown(column)} is the others' sum"


def _odd_rows(sheet: Sheet, ends: Sheet) -> Iterator[tuple[int, str]]:
    """Find a row with a text unlike the rest of its column, that is a summary or a bare note."""
    import pyarrow.compute as pc

    margin = _margin(ends)
    texts = {column: cells.to_pylist() for column, cells in ends.cells.items()}
    filled = np.sum(
        [[cell not in ("", None) for cell in cells] for cells in texts.values()], axis=0
    )
    odd: dict[int, str] = {}
    for column, cells in texts.items():
        if ends.cells[column].type != "string":
            continue
        usual = {cell for at, cell in enumerate(cells) if at not in margin}
        repeats, coded = 2 * len(usual) < len(cells), all(re.search(r"\d", c) for c in usual)
        for at in margin:
            text = cells[at]
            worded = re.search(r"[^\W\d]{2}", text) and text.lower() not in MISSING
            alone = worded and filled[at] == 1 < np.delete(filled, margin).min()
            unlike = (worded or not text) and (repeats or (coded and not re.search(r"\d", text)))
            if text in usual or not (unlike or alone):
                continue
            row = int(ends.row_numbers[at])
            if alone and (len(texts) > 2 or " " in text):
                yield row, f"looks like a note: it holds only {shown(text)}"
            elif pc.sum(pc.equal(sheet.cells[column], text)).as_py() == 1:
                odd[row] = text
    for row, text in odd.items():
        if _summarises(sheet, row, called=False):
            yield row, "looks like a summary of the other rows" + f" ({shown(text)})" * bool(text)


def _summarises(sheet: Sheet, row: int, *, called: bool) -> bool:
    """Say whether half or more of a row's numbers are their column's sum, mean or the like.

    A row that is not `called` a total must match closely, where chance would not.
    """
    verdicts: list[bool | np.bool_] = []
    for column in sheet.cells:
        value, others = _against(sheet, column, row)
        if len(others) < 2 or others.min() == others.max() or np.isnan(value):
            continue
        with np.errstate(all="ignore"):
            total, mean, spread = others.sum(), others.mean(), others.std(ddof=1)
            if called:
                verdicts.append(np.isclose(value, [total, total / 2, mean], rtol=5e-3).any())
            elif (others == value).sum() <= 1 + len(others) / 100:
                figures = [total, mean, np.median(others), spread, len(others)]
                verdicts.append(np.isclose(value, figures, rtol=0, atol=spread / 100).any())
            else:
                verdicts.append(False)
    return bool(verdicts and 2 * sum(verdicts) >= len(verdicts))


def _against(sheet: Sheet, column: str, row: int) -> tuple[float, Floats]:
    """Return a cell's number, and the numbers above it, or for the first row those below."""
    values = sheet.parsed(column).values
    others = values[:row] if row else values[1:]
    return values[row], others[~np.isnan(others)]
