"""Reading the column of each role. Every job's rows are made of these."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..conformal.inputs import as_probabilities, class_finder
from ..errors import FedcpWarning, InputError
from ..validation import Floats, Ints
from .classes import columns_in_order, label_finder
from .names import folded, listed, shown, tidy
from .numbers import MISSING
from .options import ReadOptions
from .reading import filled_categories
from .roles import require_role
from .table import Table

__all__ = [
    "Texts",
    "read_categories",
    "read_labels",
    "read_numbers",
    "read_persons",
    "read_probabilities",
    "read_targets",
    "read_texts",
]

Texts = NDArray[np.object_]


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
    found = list(map(class_finder([tidy(name) for name in categories]), texts))
    unknown = [code for code, text in enumerate(texts) if text and found[code] is None]
    if len(rows := np.flatnonzero(np.isin(codes, unknown))):
        _warn(
            f"{table.locate(rows[0])}, column {shown(column)}: {shown(texts[codes[rows[0]]])} is "
            f"not one of its categories; {len(rows):,} such cell(s) count as blank"
        )
    return np.array(found, dtype=np.float64)[codes]


def read_probabilities(table: Table, options: ReadOptions, classes: Sequence[str]) -> Floats:
    """Return a checked column for each class, matched by name."""
    outputs = read_numbers(table, columns_in_order(table, options, classes))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = outputs[:100].sum(axis=1)
    if 2 * np.count_nonzero(np.abs(sums - 100) < 5) > len(sums):
        outputs = np.round(outputs / 100, 15)
    return as_probabilities(outputs, classes, locate=table.locate)


def read_labels(
    table: Table, options: ReadOptions, classes: Sequence[str], *, allow_missing: bool = False
) -> Ints:
    """Return each row's position among `classes`, or −1 for a missing label that is allowed."""
    column = require_role(table, options, "label")
    codes, labels = table.categories(column) if allow_missing else filled_categories(table, column)
    found = list(map(label_finder(classes), labels))
    if unknown := [code for code, label in enumerate(labels) if label and found[code] is None]:
        row = int(np.isin(codes, unknown).argmax())
        raise InputError(
            f"{table.locate(row)}, column {shown(column)}: the label {shown(labels[codes[row]])} "
            f"is not one of the classes {listed(classes)}"
        )
    return np.array([-1 if p is None else p for p in found], dtype=np.int64)[codes]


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
    values = [float(folded(name) == folded(positive)) if name else np.nan for name in names]
    return np.array(values)[codes]


def read_persons(table: Table, options: ReadOptions) -> tuple[Ints | None, list[str]]:
    """Return each row's position among the persons' names, or None with no person column."""
    if options.person is None:
        return None, []
    column = require_role(table, options, "person")
    codes, names = filled_categories(table, column)
    for code, person in enumerate(names):
        if person.lower() in MISSING:
            _warn(
                f"{table.locate(int((codes == code).argmax()))}, column {shown(column)}: all rows "
                f"with {shown(person)} count as one person; if that marks a blank, fill it in"
            )
    return codes, names


def _warn(message: str) -> None:
    warnings.warn(message, FedcpWarning, stacklevel=3)
