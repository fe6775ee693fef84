"""On one machine, a training run takes from the files whatever its user has not declared."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ...common.conformal.task import Task
from ...common.errors import InputError, warn
from ...common.tables import ReadOptions, Table
from ...common.tables.names import shown
from ...common.tables.roles import feature_columns, find_role, holds_numbers, require_role, texts_in
from ...common.tables.spellings import distinct_values, is_missing, lookalikes
from ...common.training.features import Feature
from ...common.training.model import Problem

__all__ = ["infer_problem"]

_MOST_CATEGORIES = 100  # taken from the files; more suggest names or free text
_OUTLIERS = 0.001  # the share of values left outside each end of a range

_T = TypeVar("_T")


def infer_problem(
    tables: Collection[Table],
    reading: ReadOptions,
    *,
    features: Sequence[str] | None,
    drop: Sequence[str],
    ranges: Mapping[str, Sequence[float]],
    categories: Mapping[str, Sequence[Any]],
    classes: Sequence[Any] | None,
    categorical: Collection[str],
    **scoring: Any,
) -> tuple[Problem, list[str]]:
    """Return the problem, and the names of the public settings that were read off the rows.

    The columns in `categorical` hold categories, unless they are given a range or have too many.
    """
    first, inferred = next(iter(tables)), {}
    if classes is None:
        classes = _classes(tables, require_role(first, reading, "label"))
        inferred["classes"] = True
    task = Task.checked(classes=[str(name) for name in classes], **scoring)

    columns = _feature_columns(tables, reading, features, drop)
    ranges, categories = _by_column(first, columns, ranges), _by_column(first, columns, categories)
    described = []
    for name in columns:
        bounds, names = ranges.get(name), [str(value) for value in categories.get(name, ())]
        if bounds is None and not names:
            coded = name in categorical and len(texts_in(tables, name)) <= _MOST_CATEGORIES
            if name not in categories and not coded and holds_numbers(tables, name):
                bounds, inferred["ranges"] = _range(tables, name), True
            else:
                names, inferred["categories"] = _categories(tables, name), True
        described.append(Feature.checked(name=name, range=bounds, categories=names))
    return Problem.checked(task=task, features=described), sorted(inferred)


def _feature_columns(
    tables: Collection[Table],
    reading: ReadOptions,
    features: Sequence[str] | None,
    drop: Sequence[str],
) -> list[str]:
    """Return them in sorted order, so that the files' column order changes no result.

    A column that only some sites have is an error, unless it is left out.
    """
    if isinstance(features, str) or isinstance(drop, str):
        raise InputError("features and drop take a list of column names")
    first, columns = next(iter(tables)), set[str]()
    for name in drop:
        if not any(table.find(name) for table in tables):
            first.require(name)
    for table in tables:
        roles = {require_role(table, reading, "label"), find_role(table, reading, "site")}
        roles |= {require_role(table, reading, "person")} if reading.person else set()
        chosen = feature_columns(table, features, barred=roles, left_out=drop)
        columns.update(map(first.require, chosen))
    if not columns:
        raise InputError("no feature column is left to train on")
    return sorted(columns)


def _by_column(table: Table, columns: Collection[str], given: Mapping[str, _T]) -> dict[str, _T]:
    for name in given:
        if table.require(name) not in columns:
            raise InputError(f"{shown(name)} has a range or categories, and is not a feature")
    return {table.require(name): value for name, value in given.items()}


def _range(tables: Collection[Table], name: str) -> tuple[float, float]:
    values = np.concatenate([table.numbers(name, allow_missing=True) for table in tables])
    values = values[~np.isnan(values)]
    if not len(values):
        return -1.0, 1.0
    for share in (_OUTLIERS, 0):
        low, high = np.quantile(values, [share, 1 - share], method="nearest").tolist()
        if low < high:
            return low, high
    return low - max(abs(low), 1), high + max(abs(high), 1)


def _categories(tables: Collection[Table], name: str) -> list[str]:
    if len(texts := texts_in(tables, name)) > _MOST_CATEGORIES:
        raise InputError(
            f"the column {shown(name)} holds {len(texts):,} distinct texts, too many to be taken "
            "as categories; leave it out with --drop, or declare its categories"
        )
    return distinct_values(texts)


def _classes(tables: Collection[Table], column: str) -> list[str]:
    """A mark such as NA is no class unless it is declared, so its rows will be refused."""
    classes = distinct_values(texts_in(tables, column))
    for name in filter(is_missing, classes):
        warn(f"the label {shown(name)} counts as a class; if it is unknown, delete its rows")
    if pair := lookalikes(classes):
        warn(f"the labels {shown(pair[0])} and {shown(pair[1])} count as two classes")
    if len(classes) < 2:
        held = f"only {shown(classes[0])}" if classes else "no labels"
        raise InputError(f"training needs two classes, and the column {shown(column)} holds {held}")
    return classes
