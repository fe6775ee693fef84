"""Detecting a file's settings once, so that a real site never has to."""

import warnings
from collections import Counter
from dataclasses import replace

from ..errors import FedcpWarning, InputError
from ..files.atomic import PathLike
from ..text import printable
from .conventions import resolved
from .names import listed, shown
from .numbers import ENOUGH, mark_votes
from .options import OUTPUTS, SETTINGS, ReadOptions
from .reading import read_sheet
from .selection import vector_column
from .sheet import Sheet
from .table import Table

__all__ = ["describe", "settle"]

_IN_WORDS = {
    "decimal": {".": "point", ",": "comma"},
    "delimiter": {",": "comma", ";": "semicolon", "\t": "tab", " ": "space", "\x1f": "none"},
}


def settle(path: PathLike, options: ReadOptions | None = None) -> ReadOptions:
    """Return `options` with all that `read_table(..., guess=False)` needs, detected from the file.

    What `options` already say is kept. A doubtful detection is refused, or gives a warning.
    """
    options = options or ReadOptions()
    if options.settled:
        return options
    sheet, found = read_sheet(path, options, strict=False)
    found = resolved(Table(sheet), found)
    classes = found.classes if vector_column(Table(sheet), found) else None
    return replace(found, classes=classes, decimal=options.decimal or _decimal_mark(sheet))


def describe(options: ReadOptions) -> str:
    """Name each setting of settled options, on one line."""
    parts = []
    named = ("label", "target", *OUTPUTS, "classes")
    for setting in (
        *SETTINGS[options.format or "text"],
        *(n for n in named if getattr(options, n)),
    ):
        value = getattr(options, setting)
        if isinstance(value, tuple):
            value = listed(value)
        elif setting == "probabilities":
            value = printable(value)
        elif setting in ("sheet", *named):
            value = shown(value or "")
        elif setting in _IN_WORDS:
            value = _IN_WORDS[setting].get(value, repr(value))
        parts.append(f"{setting.replace('_', ' ')} {value}")
    switches = ("row_names", "logits", "percent")
    return "; ".join(parts + [s.replace("_", " ") for s in switches if getattr(options, s)])


def _decimal_mark(sheet: Sheet) -> str:
    """Return the mark that most cells show. It matters only to cells such as 1.234."""
    votes, doubt, all_points = Counter[str](), "", sheet.delimiter != ";"
    for column, cells in sheet.cells.items():
        if cells.type != "string" or not sheet.is_numeric(column):
            continue
        shows = mark_votes(cells)
        votes.update({mark: int(shows[mark].sum()) for mark in ".,"})
        if shows["either"].any():
            row = int(shows["either"].argmax())
            all_points &= not sheet.parsed(column).ambiguous.any()
            doubt = doubt or (
                f"{Table(sheet).locate(row)}, column {shown(column)}: the mark in "
                f"{shown(cells[row].as_py())} could set off decimals or thousands"
            )
    mark = "," if votes[","] > votes["."] else "."
    if not doubt or (all_points and not votes[","]):
        return mark
    doubt += f", and {votes['.']:,} cells show a decimal point, {votes[',']:,} a decimal comma"
    remedy = "--decimal point or --decimal comma (reading.decimal in a config)"
    if votes[mark] < ENOUGH:
        raise InputError(f"{doubt}. A site does not guess from so few; give {remedy}")
    if min(votes.values()) or (mark == "." and not all_points and sheet.delimiter != ";"):
        message = f"{doubt}. The {_IN_WORDS['decimal'][mark]} is taken; if wrongly, give {remedy}"
        warnings.warn(message, FedcpWarning, stacklevel=3)
    return mark
