"""Matching a table's probability columns and labels to classes."""

from collections.abc import Collection, Sequence

import numpy as np

from ..conformal.categories import finder, sorted_classes
from ..conformal.inputs import class_position, extra_columns
from ..errors import InputError, warn
from ..limits import MAX_CLASSES, MAX_NAME_LENGTH
from ..text import printable
from .conventions import resolved
from .names import folded, listed, shown
from .options import ReadOptions
from .roles import find_role, probability_columns, require_role, texts_in
from .selection import vector_column
from .spellings import distinct_values
from .suggestions import no_outputs
from .table import Table

__all__ = ["classes_of", "columns_in_order", "lone_risk", "two_classes"]


def classes_of(tables: Collection[Table], options: ReadOptions) -> tuple[str, ...]:
    """Return the sorted classes. Where header and labels differ in case, the labels' holds."""
    table = next(iter(tables))
    if options.classes:
        return sorted_classes(options.classes)
    given, options = options, resolved(table, options)
    truths = ((t, find_role(t, resolved(t, given), "label")) for t in tables)
    labels = sorted({text for t, column in truths if column for text in texts_in([t], column)})
    if risk := lone_risk(table, options):
        require_role(table, options, "label")
        return two_classes(risk[1], labels)
    columns = _class_columns(table, options)
    file, names = printable(str(table.path)), list(columns.values())
    if len(names) > MAX_CLASSES:
        raise InputError(f"{file} has {len(names):,} classes, and the limit is {MAX_CLASSES:,}")
    if len(longest := max(names, key=len)) > MAX_NAME_LENGTH:
        raise InputError(
            f"{file}: the class name {shown(longest)} is longer than the limit of "
            f"{MAX_NAME_LENGTH} characters"
        )
    if len(set(map(finder(names), labels)) - {None}) < len(names):
        extra = _no_classes(table, options, columns, labels)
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


def lone_risk(table: Table, options: ReadOptions) -> tuple[str, str] | None:
    """Return the column and the class of a risk that stands for both of two classes."""
    if options.risk:
        return require_role(table, options, "risk"), options.risk_class
    if options.probabilities and len(columns := probability_columns(table, options)) == 1:
        return next(iter(columns.items()))
    return None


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
    form = "for the class {}" if options.probabilities else "{}"
    prefix = "" if options.probabilities else "p_"
    if absent := [
        prefix + name for position, name in enumerate(classes) if position not in ordered
    ]:
        cause = unmatched if others else f"the classes are {listed(classes)}"
        cause += ". --probability-columns takes COLUMN=CLASS" * bool(
            options.probabilities or others
        )
        raise InputError(f"{file} has no column {form.format(listed(absent))}; {cause}")
    if others:
        warn(f"{file}: {unmatched}, and is left out")
    return [ordered[position] for position in range(len(classes))]


def _no_classes(
    table: Table, options: ReadOptions, columns: dict[str, str], labels: Collection[str]
) -> list[int]:
    """Return the positions of columns that are named like a class and are none."""
    names, sample = list(columns.values()), table.sample(list(columns))
    labelled = set(map(finder(names), labels))
    spare = [position for position in range(len(names)) if position not in labelled]
    words = [at for at in spare if options.probabilities and np.isnan(sample[:, at]).all()]
    if not options.logits:
        return [*words, *extra_columns(sample, names, labels)]
    if labels and (unseen := [names[at] for at in spare if at not in words]):
        warn(f"no row has the label {listed(unseen)}, yet its column of logits counts as a class")
    return words


def _class_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    if column := vector_column(table, options):
        raise InputError(
            f"{printable(str(table.path))}: if {shown(column)} holds vectors, give their classes "
            "in order with --classes; if it holds one risk, use --risk-column and --positive"
        )
    if len(columns := probability_columns(table, options)) < 2:
        raise no_outputs(table, options, "needs a p_<class> column for each of two or more classes")
    return columns
