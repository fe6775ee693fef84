"""Noticing a spreadsheet's row of totals, which would otherwise pass for a case."""

import re

import numpy as np

from ..errors import InputError
from .grid import Grid
from .names import shown, tidy
from .table import Sheet

__all__ = ["refuse_totals", "rows_called_totals"]

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.I)
_FOOT = 6  # rows at the end that may hold summaries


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


def refuse_totals(sheet: Sheet, called: dict[int, str], name: str) -> None:
    """Stop at such a row if half or more of its numbers are their column's sum or mean."""
    for number, word in called.items():
        row = int(sheet.row_numbers.searchsorted(number))
        if number not in sheet.row_numbers[row : row + 1]:
            continue  # the word stood alone in an index column
        verdicts = []
        for column in sheet.cells:
            values = sheet.parsed(column).values
            others = values[:row] if row else values[1:]
            others = others[~np.isnan(others)]
            if len(others) > 1 and others.min() < others.max() and not np.isnan(values[row]):
                with np.errstate(all="ignore"):  # subtotals double the sum
                    summaries = [others.sum(), others.sum() / 2, others.mean()]
                    verdicts.append(np.isclose(values[row], summaries, rtol=5e-3).any())
        if verdicts and np.mean(verdicts) >= 0.5:
            raise InputError(
                f"{name}, row {number}: the row {shown(word)} sums up other rows and is not a "
                "case; delete it"
            )
