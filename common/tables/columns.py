"""Reading the column of each role. Every job's rows are made of these.

A row's values depend on its own cells and on the arguments, and on no other row. Other rows can
only bring a refusal or a warning. The one exception is `positive`, which no real site takes.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..conformal.categories import finder
from ..errors import InputError, warn
from ..validation import Floats, Ints
from .names import listed, shown
from .options import ReadOptions
from .reading import filled_categories
from .roles import require_role
from .spellings import is_missing, spellings
from .table import Table

__all__ = [
    "Texts",
    "read_categories",
    "read_groups",
    "read_labels",
    "read_numbers",
    "read_persons",
    "read_targets",
    "read_texts",
]

Texts = NDArray[np.object_]

_WHOLE = re.compile(r"(-?[0-9]+)[.,]00?")  # person 7.0 is person 7, but 7.10 is not 7.1


def read_numbers(table: Table, columns: Sequence[str], *, allow_missing: bool = False) -> Floats:
    """Return these columns side by side."""
    matrix = np.empty((len(table), len(columns)))
    for position, column in enumerate(columns):
        matrix[:, position] = table.numbers(column, allow_missing)
    return matrix


def read_texts(table: Table, column: str) -> Texts:
    codes, names = table.categories(column)
    return np.array(names, dtype=object)[codes]


def read_categories(table: Table, column: str, categories: Sequence[str]) -> Floats:
    """Return each row's position among `categories`, or NaN for a blank or any other text."""
    codes, texts = table.categories(column)
    found = list(map(finder(categories), texts))
    unknown = [at for at, text in enumerate(texts) if found[at] is None and not is_missing(text)]
    if len(rows := np.flatnonzero(np.isin(codes, unknown))):
        warn(
            f"{table.locate(rows[0])}, column {shown(column)}: {shown(texts[codes[rows[0]]])} is "
            f"not one of its categories; {len(rows):,} such cell(s) count as blank"
        )
    return np.array(found, dtype=np.float64)[codes]


def read_labels(
    table: Table, options: ReadOptions, classes: Sequence[str], *, allow_missing: bool = False
) -> Ints:
    """Return each row's position among `classes`, or −1 for a missing label that is allowed."""
    column = require_role(table, options, "label")
    if options.risk and table.find(options.risk) == column:
        raise InputError(f"the column {shown(column)} has two roles; see --label-column")
    codes, labels = table.categories(column) if allow_missing else filled_categories(table, column)
    found = list(map(finder(classes), labels))
    unknown = [code for code, position in enumerate(found) if position is None]
    if refused := [code for code in unknown if not (allow_missing and is_missing(labels[code]))]:
        row = int(np.isin(codes, refused).argmax())
        label = labels[codes[row]]
        mark = is_missing(label) * ". If it marks a missing value, fill it in or delete the row"
        raise InputError(
            f"{table.locate(row)}, column {shown(column)}: the label {shown(label)} is not one of "
            f"the classes {listed(classes)}{mark}"
        )
    return np.array([-1 if p is None else p for p in found], dtype=np.int64)[codes]


def read_groups(table: Table, options: ReadOptions, groups: Sequence[str]) -> Ints:
    """Return each row's position among the declared `groups`."""
    column = require_role(table, options, "group")
    codes, names = filled_categories(table, column)
    found = list(map(finder(groups), names))
    if unknown := [code for code, position in enumerate(found) if position is None]:
        row = int(np.isin(codes, unknown).argmax())
        raise InputError(
            f"{table.locate(row)}, column {shown(column)}: {shown(names[codes[row]])} is not one "
            f"of the groups {listed(groups)}"
        )
    return np.array(found, dtype=np.int64)[codes]


def read_targets(table: Table, options: ReadOptions, positive: str | None = None) -> Floats:
    """Return the targets, with NaN for missing ones. `positive` is 1, and any other text 0."""
    column = require_role(table, options, "target")
    if positive is None and table.is_numeric(column):
        return table.numbers(column, allow_missing=True)
    codes, names = table.categories(column)
    if positive is None:
        raise InputError(
            f"{table.path}: the target {shown(column)} must hold numbers, and it holds "
            f"{listed(names)}. To screen for one value, use --positive"
        )
    find, spelled = finder([positive]), spellings(names)
    values = [1 if find(name) == 0 else np.nan if is_missing(name) else 0 for name in names]
    for code, name in enumerate(names):
        if name.lower() in ("none", "-") and spelled[name] and values[code] != 1:
            warn(f"the outcome {shown(name)} counts as a negative; if it is unknown, blank it")
            values[code] = 0
    return np.array(values, dtype=np.float64)[codes]


def read_persons(table: Table, options: ReadOptions) -> tuple[Ints | None, list[str]]:
    """Return each row's position among the persons' names, or None with no person column."""
    if options.person is None:
        return None, []
    column = require_role(table, options, "person")
    codes, names = filled_categories(table, column)
    whole = [match[1] if (match := _WHOLE.fullmatch(name)) else name for name in names]
    if whole != names:
        merged, positions = np.unique(np.array(whole, dtype=object), return_inverse=True)
        codes, names = positions[codes], merged.tolist()
    for code, person in enumerate(names):
        if is_missing(person):
            warn(
                f"{table.locate(int((codes == code).argmax()))}, column {shown(column)}: all rows "
                f"with {shown(person)} count as one person; if that marks a blank, fill it in"
            )
    return codes, names
