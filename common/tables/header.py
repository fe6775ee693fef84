"""Finding the header among a file's first rows, below any title."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, zip_longest

from ..errors import InputError
from .names import folded, listed, shown, tidy
from .numbers import MISSING_SIGNS, is_number
from .options import ReadOptions

__all__ = ["Header", "Record", "find_header", "first_records", "header_at", "is_value", "matched"]

Record = tuple[int, list[str]]  # a row's number in its file, and its cells

_DEPTH = 60
_USUAL_NAMES = frozenset({"label", "target", "prediction", "lower", "upper", "score"})


@dataclass(frozen=True)
class Header:
    row: int
    names: list[str]
    known: int  # how many of the names fedcp looks for


def first_records(records: Iterable[Record]) -> list[Record]:
    """Return the first rows that are not blank, tidied."""
    tidied = ((row, [tidy(cell) for cell in cells]) for row, cells in records if cells)
    return list(islice((record for record in tidied if any(record[1])), _DEPTH))


def is_value(cell: str) -> bool:
    """Say whether a cell holds a number, or a mark for a missing one."""
    return bool(cell) and (cell.lower() in MISSING_SIGNS or is_number(cell))


def header_at(records: Iterable[Record], line: int, options: ReadOptions, name: str) -> Header:
    """Return the row at `line` as the header. No row below it is looked at."""
    row, cells = next((record for record in records if record[0] >= line), (0, []))
    names = [""] * bool(options.row_names) + [tidy(cell) for cell in cells] if row == line else []
    if names and options.columns and names[0].lstrip("# ") == options.columns[0]:
        names[0] = options.columns[0]  # numpy writes its header as a comment
    matched(names, options.columns, f"{name}, row {line}")
    if not any(names):
        raise InputError(f"{name}, row {line} is blank, and should be the header")
    return Header(line, names, 0)


def matched(names: Sequence[str], expected: Sequence[str] | None, where: str) -> tuple[str, ...]:
    """Return a header's names up to the last one. They must be those `expected`, if any are."""
    for position, (found, wanted) in enumerate(zip_longest(names, expected or (), fillvalue="")):
        if expected is not None and found != tidy(wanted):
            raise InputError(
                f"{where}: the header has {shown(found)} in column {position + 1}, where "
                f"reading.columns has {shown(wanted)}. Export the file with the columns "
                f"{listed(expected)} and the same delimiter, or change `reading` in the config"
            )
    return tuple(names[: max((n + 1 for n, text in enumerate(names) if text), default=0)])


def find_header(records: list[Record], options: ReadOptions) -> Header | None:
    """Return the row that names the columns, or None if the data start without one.

    It is the first wide row with a name that fedcp looks for. Failing that, it is the fullest
    row of text above the first row with a number. A full row of data is never taken for a title.
    """
    selected = (item.partition("=")[0] for item in (options.probabilities or "").split(","))
    wanted = _USUAL_NAMES | {folded(name) for name in (*options.named_columns(), *selected) if name}
    width = max((_filled(cells) for _, cells in records), default=0)

    def is_known(name: str) -> bool:
        return (key := folded(name)) in wanted or key.startswith("p_")

    @cache
    def fullest() -> list[str]:
        named = (c for _, c in records if sum(map(is_known, c)) > 1 and not any(map(is_value, c)))
        return max(named, key=_filled, default=[""])

    def is_detail(cells: list[str]) -> bool:
        """Export details such as "Target, 90%" give way to a fuller row of names below them."""
        return _filled(cells) < _filled(fullest()) and len({*cells} & {*fullest()} - {""}) < 2

    best: Header | None = None
    above_data, previous = True, 0
    for row, cells in records:
        after_gap, previous = row > previous + 1, row
        if cells[0].startswith("#") and _filled(cells) < width:
            continue
        if is_known(bare := cells[0].lstrip("# ")) or folded(bare) == "site":
            cells = [bare, *cells[1:]]  # numpy writes its header as a comment
        known = sum(map(is_known, cells))
        if known < 2 and (2 * _filled(cells) <= width or (known and is_detail(cells))):
            continue
        values = sum(map(is_value, cells))
        headed = best is not None and _filled(best.names) == width  # so P_01 may be a patient
        if known and (not values or (best is None and above_data) or (known > 1 and not headed)):
            return Header(row, cells, known)
        if values:
            if best is None and above_data and _numbered_columns(cells):
                return Header(row, cells, 0)
            if values > 1 or (_filled(cells) == width and (width > 2 or is_value(cells[0]))):
                break
            above_data = above_data and _filled(cells) < width and best is None
        elif above_data and (best is None or _filled(cells) + after_gap > _filled(best.names)):
            best = Header(row, cells, 0)
    return best


def _filled(cells: list[str]) -> int:
    """Count cells with text. An empty first cell counts too, since it heads pandas' index."""
    return 1 + sum(map(bool, cells[1:]))


def _numbered_columns(cells: list[str]) -> bool:
    """Say whether the numbers in a row are names, as in `,0,1,2` or `id,2023,2024,2025`."""
    numbers = [cell for cell in cells if is_value(cell)]
    if is_value(cells[0]) or not all(re.fullmatch("[0-9]{1,4}", cell) for cell in numbers):
        return False
    start = int(numbers[0])
    in_sequence = [int(cell) for cell in numbers] == list(range(start, start + len(numbers)))
    return in_sequence and (len(numbers) > 2 or not cells[0])
