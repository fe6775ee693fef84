"""From a table to a layout, and to rows."""

from collections.abc import Sequence

import numpy as np

from ...common.conformal.layout import Layout
from ...common.errors import warn
from ...common.queries.survey import SurveyTask
from ...common.tables import ReadOptions, Table
from ...common.tables.classes import classes_of
from ...common.tables.columns import (
    read_labels,
    read_numbers,
    read_persons,
    read_targets,
    read_texts,
)
from ...common.tables.conventions import by_products, resolved
from ...common.tables.names import listed
from ...common.tables.probabilities import read_probabilities
from ...common.tables.roles import (
    feature_columns,
    find_role,
    holds_numbers,
    probability_columns,
    require_role,
)
from ...common.tables.selection import vector_column
from ...common.tables.suggestions import warn_of_classes_as_targets, warn_of_decisions
from .encoding import respelled
from .rows import Rows

__all__ = ["infer_layout", "rows_from", "warn_of_gaps"]

_ROLES = ("target", "label", "site", "prediction", "lower", "upper")


def infer_layout(
    tables: Sequence[Table],
    options: ReadOptions,
    *,
    features: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    group: str | None = None,
    positive: str | None = None,
) -> Layout:
    """Take as features the columns named, or else all but identifiers and other roles."""
    first = tables[0]
    given, options = options, resolved(first, options)
    classified = options.label or options.risk or options.probabilities
    regression = options.target or (first.find("target") and not classified)
    labelled = not regression and (classified or first.find("label"))
    classes = classes_of(tables, given) if labelled else ()
    truth = require_role(first, options, "label" if classes else "target")
    if not classes and positive is None:
        warn_of_classes_as_targets(tables, options)
    ignored = {first.require(name) for name in ignore}
    barred: set[str | None] = {truth}
    if features is None:
        barred |= {first.find(name) for name in (*_ROLES, *options.named_columns())}
        barred |= set(probability_columns(first, options) if classes else ())
        barred |= {vector_column(first, options), *by_products(first)}
        barred |= {c for c in first.columns if c not in barred and _is_identifier(tables, c)}
    columns = feature_columns(first, features, barred=barred, left_out=ignored)
    texts = {first.require(name) for name in categorical}
    texts |= {c for c in columns if c not in texts and not holds_numbers(tables, c)}
    find = require_role if options.prediction else find_role
    predicted = find(first, options, "prediction") not in (None, truth, *ignored)
    return Layout.checked(
        numeric=[column for column in columns if column not in texts],
        categorical=[column for column in columns if column in texts],
        prediction=predicted and not classes,
        classes=classes,
        group=None if group is None else first.require(group, "--group-column"),
    )


def rows_from(
    table: Table,
    layout: Layout,
    options: ReadOptions,
    *,
    with_truth: bool = True,
    positive: str | None = None,
) -> Rows:
    """Read and check every cell. With `positive`, the target is 1 for that text and else 0."""
    options = resolved(table, options, layout.classes)
    numeric = read_numbers(table, layout.numeric, allow_missing=True)
    categorical = np.empty((len(table), len(layout.categorical)), dtype=object)
    for position, column in enumerate(layout.categorical):
        categorical[:, position] = read_texts(table, column)
    groups = None if layout.group is None else read_texts(table, layout.group)
    if groups is not None and isinstance(layout, SurveyTask):
        groups = respelled(groups, layout.groups)
        if len(table) and set(layout.groups).isdisjoint(groups):
            warn(f"{table.path}: no row is in any of the groups {listed(layout.groups)}")
    codes, names = read_persons(table, options)
    persons = None if codes is None else np.array(names, dtype=object)[codes]

    targets, predictions, probabilities, labels = np.full(len(table), np.nan), None, None, None
    if layout.classes:
        probabilities = read_probabilities(table, options, layout.classes)
        predictions = np.zeros(len(table))
    elif layout.prediction:
        predictions = table.numbers(require_role(table, options, "prediction"), allow_missing=True)
    if with_truth and probabilities is None:
        targets = read_targets(table, options, positive)
    elif with_truth and probabilities is not None:
        found = read_labels(table, options, layout.classes, allow_missing=True)
        warn_of_decisions(table, probabilities, found)
        labels = np.where(found < 0, np.nan, found)
        targets = np.where(found < 0, np.nan, 1 - probabilities[np.arange(len(table)), found])
    return Rows(numeric, categorical, targets, predictions, probabilities, groups, persons, labels)


def warn_of_gaps(rows: Rows, table: Table) -> None:
    """Tell the table's owner of rows that can be neither fitted nor audited."""
    if len(gaps := np.flatnonzero(~rows.complete)):
        warn(
            f"{len(gaps):,} of {len(rows):,} rows have a blank or missing target, label or "
            f"prediction, and are passed over; the first is {table.locate(int(gaps[0]))}"
        )


def _is_identifier(tables: Sequence[Table], column: str) -> bool:
    """Say whether the column is text that never repeats, such as a name or a time."""
    return all(
        not table.is_numeric(column) and len(table.categories(column)[1]) == len(table)
        for table in tables
    )
