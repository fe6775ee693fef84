"""Features and labels, taken from a table by a run's public description of them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ....common.conformal.inputs import class_finder
from ....common.conformal.rows import first_rows_of_each
from ....common.errors import FedcpWarning, InputError
from ....common.tables import ReadOptions, Table
from ....common.tables.classes import label_codes
from ....common.tables.names import shown, tidy
from ....common.tables.reading import filled_categories
from ....common.tables.table import Sheet
from ....common.training.features import Feature
from ....common.training.model import Problem
from ....common.validation import Floats, Ints

__all__ = ["FeatureRows", "as_table", "label_of", "read_features", "read_labels"]


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """A site's checked rows. `raw` is as `common.training.features` describes it.

    `persons` holds each row's position among `person_names`.
    """

    raw: Floats
    labels: Ints
    persons: Ints | None = None
    person_names: Sequence[str] = ()

    @classmethod
    def from_table(cls, table: Table, problem: Problem, options: ReadOptions) -> Self:
        """Check every row now, so that no later request can fail on one.

        Only the first `rows_per_person` rows of each person are kept.
        """
        label = label_of(table, options.label)
        person = options.person and table.require(options.person, "--person-column")
        for feature in problem.features:
            if table.require(feature.name) in (label, person):
                raise InputError(f"{shown(feature.name)} is the label or person, and no feature")
        raw = read_features(table, problem.features)
        labels = read_labels(table, problem.task.classes, label)
        if not person:
            return cls(raw, labels)
        persons, names = filled_categories(table, person)
        kept = first_rows_of_each(persons, problem.task.rows_per_person)
        return cls(raw[kept], labels[kept], persons[kept], names)


def label_of(table: Table, column: str | None) -> str:
    """Return the name of the label column."""
    return table.require(column or "label", "--label-column")


def read_labels(table: Table, classes: Sequence[str], column: str | None) -> Ints:
    return label_codes(table, label_of(table, column), classes)


def read_features(table: Table, features: Sequence[Feature]) -> Floats:
    """Return the raw matrix. Columns are matched by name, and categories by value."""
    raw = np.empty((len(table), len(features)))
    for column, feature in enumerate(features):
        if feature.range:
            raw[:, column] = table.numbers(feature.name, allow_missing=True)
        else:
            raw[:, column] = _category_positions(table, feature)
    return raw


def _category_positions(table: Table, feature: Feature) -> Floats:
    codes, texts = table.categories(feature.name)
    found = list(map(class_finder([tidy(name) for name in feature.categories]), texts))
    unknown = [code for code, text in enumerate(texts) if text and found[code] is None]
    if unknown:
        rows = np.flatnonzero(np.isin(codes, unknown))
        warnings.warn(
            f"{table.locate(rows[0])}, column {shown(feature.name)}: "
            f"{shown(texts[codes[rows[0]]])} is not one of its categories; "
            f"{len(rows):,} such cell(s) count as blank",
            FedcpWarning,
            stacklevel=2,
        )
    return np.array([np.nan if position is None else position for position in found])[codes]


def as_table(columns: Any, name: str = "the table") -> Table:
    """Accept a data frame, or a mapping from names to columns. None and NaN are blanks."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(columns, Table):
        return columns
    if not hasattr(columns, "keys"):
        raise InputError(f"{name} must be a data frame, or a mapping from names to columns")
    cells = {}
    for key in list(columns.keys()):
        try:
            column = pa.chunked_array([pa.array(columns[key], from_pandas=True)])
            if pa.types.is_boolean(column.type):
                column = pc.if_else(column, "True", "False")
            if pa.types.is_floating(column.type):
                cells[tidy(str(key))] = column.cast(pa.float64())
            else:
                cells[tidy(str(key))] = pc.utf8_trim_whitespace(column.cast("string")).fill_null("")
        except (pa.ArrowException, TypeError, OverflowError):
            raise InputError(
                f"{name}: the column {shown(str(key))} must hold one number or one text a row"
            ) from None
    lengths = {len(column) for column in cells.values()}
    if len(lengths) != 1:
        raise InputError(f"{name} needs one or more columns, all of one length")
    return Table(Sheet(Path(name), cells, np.arange(lengths.pop()), decimal="."))
