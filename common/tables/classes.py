"""Matching a table's probability columns and labels to classes."""

import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

from ..conformal.inputs import class_finder, sorted_classes
from ..errors import InputError
from ..limits import MAX_CLASSES, MAX_NAME_LENGTH
from ..text import printable
from .names import folded, listed, shown, tidy
from .options import ReadOptions
from .roles import find_role, probability_columns, texts_in
from .table import Table

__all__ = ["classes_of", "columns_in_order", "label_finder"]


def classes_of(tables: Collection[Table], options: ReadOptions) -> tuple[str, ...]:
    """Return the sorted classes. Where header and labels differ in case, the labels' holds."""
    table = next(iter(tables))
    columns, column = _class_columns(table, options), find_role(table, options, "label")
    labels = texts_in([t for t in tables if t.find(column)], column) if column else []
    file, names = printable(str(table.path)), list(columns.values())
    if len(names) > MAX_CLASSES:
        raise InputError(f"{file} has {len(names):,} classes, and the limit is {MAX_CLASSES:,}")
    if len(longest := max(names, key=len)) > MAX_NAME_LENGTH:
        raise InputError(
            f"{file}: the class name {shown(longest)} is longer than the limit of "
            f"{MAX_NAME_LENGTH} characters"
        )
    find, present = label_finder(names), set(labels)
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


def columns_in_order(table: Table, options: ReadOptions, classes: Sequence[str]) -> list[str]:
    """Return the probability column of each class."""
    file, find = printable(str(table.path)), label_finder(classes)
    ordered: dict[int, str] = {}
    for column, name in _class_columns(table, options).items():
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


def _class_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    if len(columns := probability_columns(table, options)) < 2:
        remedy = (
            "With one risk, add a column for the other class: 1 minus that risk"
            if columns
            else "To predict a number, or to screen for one label, name it with --target-column"
        )
        raise InputError(
            f"{printable(str(table.path))} needs a p_<class> column for each of two or more "
            f"classes; its columns are {listed(table.columns)}. {remedy}"
        )
    return columns


def label_finder(classes: Sequence[str]) -> Callable[[str], int | None]:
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
