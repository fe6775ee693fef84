"""Matching a table's probability columns and labels to classes."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from ..conformal.categories import finder, sorted_classes
from ..conformal.inputs import class_position, extra_columns
from ..errors import InputError, warn
from ..limits import MAX_CLASSES, MAX_NAME_LENGTH
from ..text import printable
from ..validation import Floats
from .names import folded, listed, shown
from .options import ReadOptions
from .roles import find_role, probability_columns, require_role, texts_in
from .spellings import distinct_values
from .table import Table

__all__ = ["classes_of", "columns_in_order", "two_classes"]

_SAMPLE = 1000  # rows


def classes_of(tables: Collection[Table], options: ReadOptions) -> tuple[str, ...]:
    """Return the sorted classes. Where header and labels differ in case, the labels' holds."""
    table = next(iter(tables))
    if options.risk:
        labels = texts_in(tables, require_role(table, options, "label"))
        return two_classes(options.risk_class, labels)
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
    if len(set(map(finder(names), labels)) - {None}) < len(names):
        extra = extra_columns(_sample(table, list(columns)), names, labels)
        names = [name for position, name in enumerate(names) if position not in extra]
    find, present = finder(names), set(labels)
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


def two_classes(positive: str, labels: Collection[str]) -> tuple[str, ...]:
    """Return the classes that go with a lone risk: those of the labels, `positive` among them."""
    classes = distinct_values(labels)
    if len(classes) != 2:
        raise InputError(
            f"a lone risk needs labels of two classes, and these are {listed(classes)}"
        )
    class_position(positive, classes, "positive")
    return tuple(classes)


def columns_in_order(table: Table, options: ReadOptions, classes: Sequence[str]) -> list[str]:
    """Return the probability column of each class. This depends on the header alone."""
    file, find = printable(str(table.path)), finder(classes)
    ordered: dict[int, str] = {}
    others = []
    for column, name in _class_columns(table, options).items():
        if (position := find(name)) is None:
            others.append(column)
        elif ordered.setdefault(position, column) != column:
            raise InputError(f"{file} has two columns for the class {shown(classes[position])}")
    unmatched = f"the column {listed(others)} matches none of the classes {listed(classes)}"
    if absent := [f"p_{name}" for position, name in enumerate(classes) if position not in ordered]:
        cause = unmatched if others else f"the classes are {listed(classes)}"
        raise InputError(f"{file} has no column {listed(absent)}; {cause}")
    if others:
        warn(f"{file}: {unmatched}, and is left out")
    return [ordered[position] for position in range(len(classes))]


def _sample(table: Table, columns: Sequence[str]) -> Floats:
    """Return the first rows, with NaN for a column that holds more than numbers."""
    table = table.take(np.arange(min(len(table), _SAMPLE)))
    outputs = np.full((len(table), len(columns)), np.nan)
    for position, column in enumerate(columns):
        with suppress(InputError):
            outputs[:, position] = table.numbers(column, allow_missing=True)
    return outputs


def _class_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    if len(columns := probability_columns(table, options)) < 2:
        remedy = (
            "With one risk, give --risk-column and --positive"
            if columns
            else "To predict a number, or to screen for one label, name it with --target-column"
        )
        raise InputError(
            f"{printable(str(table.path))} needs a p_<class> column for each of two or more "
            f"classes; its columns are {listed(table.columns)}. {remedy}"
        )
    return columns
