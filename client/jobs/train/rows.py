"""Features and labels, taken from a table by a run's public description of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ....common.conformal.rows import first_rows_of_each
from ....common.tables import ReadOptions, Table
from ....common.tables.columns import read_categories, read_labels, read_persons
from ....common.tables.roles import feature_columns, require_role
from ....common.training.features import Feature
from ....common.training.model import Problem
from ....common.validation import Floats, Ints

__all__ = ["FeatureRows", "read_features"]


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """A site's checked rows. `raw` is as `common.training.features` describes it.

    `persons` holds each row's position among `person_names`.
    """

    raw: Floats
    labels: Ints
    persons: Ints | None = None
    person_names: Sequence[str] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # how the file named its columns

    @classmethod
    def from_table(cls, table: Table, problem: Problem, options: ReadOptions) -> Self:
        """Check every row now, so that no later request can fail on one.

        Only the first `rows_per_person` rows of each person are kept.
        """
        roles = [
            require_role(table, options, "label"),
            options.person and table.find(options.person),
        ]
        feature_columns(table, [feature.name for feature in problem.features], barred=roles)
        raw = read_features(table, problem.features)
        labels = read_labels(table, options, problem.task.classes)
        persons, names = read_persons(table, options)
        named = {role: name for role, name in options.remembered().items() if name != role}
        if persons is None:
            return cls(raw, labels, reading=named)
        kept = first_rows_of_each(persons, problem.task.rows_per_person)
        return cls(raw[kept], labels[kept], persons[kept], names, named)


def read_features(table: Table, features: Sequence[Feature]) -> Floats:
    """Return the raw matrix. Columns are matched by name, and categories by value."""
    raw = np.empty((len(table), len(features)))
    for column, feature in enumerate(features):
        if feature.range:
            raw[:, column] = table.numbers(feature.name, allow_missing=True)
        else:
            raw[:, column] = read_categories(table, feature.name, feature.categories)
    return raw
