"""Matching a table's probability columns and labels to classes."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from ..conformal.inputs import class_finder, sorted_classes
from ..errors import InputError
from ..limits import MAX_CLASSES, MAX_NAME_LENGTH
from ..text import printable
from ..validation import Ints
from .names import folded, listed, shown, tidy
from .options import ReadOptions
from .reading import filled_categories
from .table import Table

__all__ = [
    "all_are_classes",
    "classes_of",
    "columns_in_order",
    "label_codes",
    "probability_columns",
]


def probability_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the `p_<class>` columns (or else `p <class>`), each with its class."""
    taken = {table.find(name) for name in options.named_columns()}
    for prefix in (" ?_", " "):
        pattern = re.compile(rf"[pP]{prefix}\s*(.+?)(\s*[(\[]%[)\]])?", re.S)
        matches = [pattern.fullmatch(column) for column in table.columns if column not in taken]
        if found := {match[0]: match[1] for match in matches if match}:
            break
    return found


def classes_of(table: Table, columns: dict[str, str], labels: Sequence[str]) -> tuple[str, ...]:
    """Return the sorted classes. Where header and labels differ in case, the labels' holds."""
    file, names = printable(str(table.path)), list(columns.values())
    if len(names) > MAX_CLASSES:
        raise InputError(f"{file} has {len(names):,} classes, and the limit is {MAX_CLASSES:,}")
    if len(longest := max(names, key=len)) > MAX_NAME_LENGTH:
        raise InputError(
            f"{file}: the class name {shown(longest)} is longer than the limit of "
            f"{MAX_NAME_LENGTH} characters"
        )
    find, present = _lenient_finder(names), set(labels)
    respelled = {
        names[position]: label
        for label in labels
        if (position := find(label)) is not None
        and names[position] not in present
        and folded(label) == folded(names[position])
    }
    for recase in (str.lower, str.upper, str.title):  # also reaches classes that no row has
        if respelled and all(recase(name) == label for name, label in respelled.items()):
            respelled = {name: recase(name) for name in names if name not in present}
            break
    spelled = [respelled.get(name, name) for name in names]
    return sorted_classes(spelled if len(set(spelled)) == len(names) else names)


def columns_in_order(table: Table, columns: dict[str, str], classes: Sequence[str]) -> list[str]:
    """Return the probability column of each class."""
    file, find = printable(str(table.path)), _lenient_finder(classes)
    ordered: dict[int, str] = {}
    for column, name in columns.items():
        position = find(name)
        if position is None:
            raise InputError(
                f"{file}: the column {shown(column)} matches none of the classes {listed(classes)}"
            )
        if position in ordered:
            raise InputError(f"{file} has two columns for the class {shown(classes[position])}")
        ordered[position] = column
    if absent := [f"p_{name}" for position, name in enumerate(classes) if position not in ordered]:
        raise InputError(
            f"{file} has no column {listed(absent)}; the classes are {listed(classes)}"
        )
    return [ordered[position] for position in range(len(classes))]


def label_codes(table: Table, column: str, classes: Sequence[str]) -> Ints:
    """Return each row's position among `classes`."""
    codes, labels = filled_categories(table, column)
    found = map(_lenient_finder(classes), labels)
    positions = np.array([-1 if p is None else p for p in found], dtype=np.int64)[codes]
    if len(positions) and positions.min() < 0:
        row = int(positions.argmin())
        raise InputError(
            f"{table.locate(row)}, column {shown(column)}: the label {shown(labels[codes[row]])} "
            f"is not one of the classes {listed(classes)}"
        )
    return positions


def all_are_classes(labels: Sequence[str], classes: Sequence[str]) -> bool:
    return None not in map(_lenient_finder(classes), labels)


def _lenient_finder(classes: Sequence[str]) -> Callable[[str], int | None]:
    """Look up by text or value, then ignoring case, as long as only one class fits."""
    exact = class_finder([tidy(name) for name in classes])
    loose: dict[str, int | None] = {}
    for position, name in enumerate(classes):
        loose[folded(name)] = None if folded(name) in loose else position
    if loose.keys() == {"0", "1"}:
        loose |= {"false": loose["0"], "true": loose["1"]}
    elif loose.keys() == {"false", "true"}:
        loose |= {"0": loose["false"], "1": loose["true"]}

    def find(label: str) -> int | None:
        position = exact(label)
        if position is None and re.fullmatch(r"-?[0-9]+,0{1,2}", label):  # 1,0 for 1.0
            position = exact(label.replace(",", "."))
        if position is None and re.fullmatch(r"-?[0-9]\.[0-9]+e\+0[0-9]", label):  # from numpy
            position = exact(f"{Decimal(label):f}")
        return loose.get(folded(label)) if position is None else position

    return find
