"""From a table to a layout, and to rows."""

import warnings
from collections.abc import Sequence

import numpy as np

from ...common.conformal.layout import Layout
from ...common.errors import FedcpWarning, InputError
from ...common.tables import ReadOptions, Table, cases_from
from ...common.tables.classes import classes_of, label_codes, probability_columns
from ...common.tables.names import folded, listed, shown
from ...common.tables.reading import filled_categories
from ...common.validation import Floats
from .rows import Rows, Texts

__all__ = ["infer_layout", "rows_from", "truth_column", "warn_of_gaps"]

_ROLES = ("target", "label", "site", "prediction", "lower", "upper")


def infer_layout(
    tables: Sequence[Table],
    options: ReadOptions,
    *,
    features: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    group: str | None = None,
) -> Layout:
    """Take as features the columns named, or else all but identifiers and other roles."""
    first = tables[0]
    classes = _classes(tables, options)
    truth = first.require(*truth_column(bool(classes), options))
    roles = {first.find(name) for name in (*_ROLES, *options.named_columns())}
    roles |= set(probability_columns(first, options) if classes else ())
    chosen = features
    if chosen is None:
        chosen = [c for c in first.columns if c not in roles and not _is_identifier(tables, c)]
    ignored = {first.require(name) for name in ignore}
    columns = [c for c in dict.fromkeys(map(first.require, chosen)) if c not in ignored]
    if truth in columns:
        raise InputError(f"{shown(truth)} is what is predicted, so it cannot be a feature")
    texts = {first.require(name) for name in categorical}
    texts |= {c for c in columns if not all(table.is_numeric(c) for table in tables)}
    predicted = first.find("prediction") not in (None, truth, *ignored)
    return Layout.checked(
        numeric=[column for column in columns if column not in texts],
        categorical=[column for column in columns if column in texts],
        prediction=predicted and not classes,
        classes=classes,
        group=None if group is None else first.require(group, "--group-column"),
    )


def truth_column(classification: bool, options: ReadOptions) -> tuple[str, str]:
    """Return the name of the column of labels or targets, and the flag that changes it."""
    if classification:
        return options.label or "label", "--label-column"
    return options.target or "target", "--target-column"


def rows_from(
    table: Table,
    layout: Layout,
    options: ReadOptions,
    *,
    with_truth: bool = True,
    positive: str | None = None,
) -> Rows:
    """Read and check every cell. With `positive`, the target is 1 for that text and else 0."""
    rows = len(table)
    numeric = np.empty((rows, len(layout.numeric)))
    for position, column in enumerate(layout.numeric):
        numeric[:, position] = table.numbers(column, allow_missing=True)
    categorical = np.empty((rows, len(layout.categorical)), dtype=object)
    for position, column in enumerate(layout.categorical):
        categorical[:, position] = _texts(table, column)

    probabilities, predictions, persons = None, None, None
    if layout.classes:
        probabilities = cases_from(table, options, classes=layout.classes, need_truth=False).outputs
        predictions = np.zeros(rows)
    elif layout.prediction:
        predictions = table.numbers("prediction", allow_missing=True)
    if options.person is not None:
        filled_categories(table, table.require(options.person, "--person-column"))
        persons = _texts(table, options.person)

    targets, labels = np.full(rows, np.nan), None
    if with_truth:
        column = table.require(*truth_column(bool(layout.classes), options))
        if probabilities is None:
            targets = _targets(table, column, positive)
        else:
            known = np.flatnonzero(_texts(table, column) != "")
            codes, labels = label_codes(table.take(known), column, layout.classes), targets.copy()
            labels[known], targets[known] = codes, 1 - probabilities[known, codes]
    groups = None if layout.group is None else _texts(table, layout.group)
    return Rows(numeric, categorical, targets, predictions, probabilities, groups, persons, labels)


def warn_of_gaps(rows: Rows, table: Table) -> None:
    """Tell the table's owner of rows that can be neither fitted nor audited."""
    if len(gaps := np.flatnonzero(~rows.complete)):
        warnings.warn(
            f"{len(gaps):,} of {len(rows):,} rows have a blank target, label or prediction, and "
            f"are passed over; the first is {table.locate(int(gaps[0]))}",
            FedcpWarning,
            stacklevel=2,
        )


def _is_identifier(tables: Sequence[Table], column: str) -> bool:
    """Say whether the column is text that never repeats, such as a name or a time."""
    return all(
        not table.is_numeric(column) and len(table.categories(column)[1]) == len(table)
        for table in tables
    )


def _classes(tables: Sequence[Table], options: ReadOptions) -> tuple[str, ...]:
    first, label = tables[0], options.label or "label"
    if options.target or (first.find("target") and not options.label) or not first.find(label):
        return ()
    columns = probability_columns(first, options)
    if len(columns) < 2:
        raise InputError(
            f"{first.path} has labels, so it needs a p_<class> column for each class. To predict "
            "a number, or to screen for one label, name the column with --target-column"
        )
    labels = {name for table in tables for name in table.categories(label)[1] if name}
    return classes_of(first, columns, sorted(labels))


def _targets(table: Table, column: str, positive: str | None) -> Floats:
    if positive is None:
        if not table.is_numeric(column):
            raise InputError(
                f"{table.path}: the target {shown(column)} must hold numbers, and it holds "
                f"{listed(table.categories(column)[1])}. To screen for one value, use --positive"
            )
        return table.numbers(column, allow_missing=True)
    codes, names = table.categories(column)
    values = [float(folded(name) == folded(positive)) if name else np.nan for name in names]
    return np.array(values)[codes]


def _texts(table: Table, column: str) -> Texts:
    codes, names = table.categories(column)
    return np.array(names, dtype=object)[codes]
