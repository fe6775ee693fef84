"""The public description of the feature columns, and how they become a model's inputs.

A *raw* matrix has a column for each feature: its number, or its category's position, with NaN for
a blank. Each row is encoded on its own, from public values.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ..validation import Floats
from ..values import Name, Value

__all__ = [
    "MAX_CATEGORIES",
    "MOST_WHITENED",
    "Feature",
    "Features",
    "Scaling",
    "encode",
    "in_range",
    "input_names",
    "width",
]

MAX_CATEGORIES = 1_000
MOST_WHITENED = 200  # inputs; the square of this many numbers travels in every round
_MAX_FEATURES = 10_000
_FURTHEST = 8.0  # standard deviations from the mean, for an input


class Feature(Value):
    """A column of numbers, clipped to `range`, or of `categories`. Blanks are allowed."""

    name: Name
    range: tuple[float, float] | None = None
    categories: Annotated[tuple[Name, ...], Field(max_length=MAX_CATEGORIES)] = ()

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.range) == bool(self.categories):
            raise ValueError(f"the feature {self.name!r} needs either a range or categories")
        if self.range and not 1e-200 < self.range[1] - self.range[0] < 1e200:
            raise ValueError(f"the range of {self.name!r} must be two numbers, low then high")
        if len(set(self.categories)) != len(self.categories):
            raise ValueError(f"the feature {self.name!r} names a category twice")
        return self


def _distinct(features: tuple[Feature, ...]) -> tuple[Feature, ...]:
    if len({feature.name for feature in features}) != len(features):
        raise ValueError("a feature is named twice")
    return features


Features = Annotated[
    tuple[Feature, ...], Field(min_length=1, max_length=_MAX_FEATURES), AfterValidator(_distinct)
]


class Scaling(Value):
    """Each numeric feature's mean and standard deviation, with its range mapped to [−1, 1]."""

    means: tuple[Annotated[float, Field(ge=-1, le=1)], ...]
    deviations: tuple[Annotated[float, Field(ge=1e-6, le=1)], ...]

    def check(self, features: Sequence[Feature]) -> None:
        if not len(self.means) == len(self.deviations) == sum(bool(f.range) for f in features):
            raise ValueError("the scaling needs a mean and a deviation for each numeric feature")


def width(features: Sequence[Feature]) -> int:
    """Return the number of a model's inputs."""
    return sum(len(feature.categories) or 1 for feature in features)


def input_names(features: Sequence[Feature]) -> list[str]:
    """Name the columns of `encode`."""
    numbers = [feature.name for feature in features if feature.range]
    return numbers + [f"[{f.name} is {category}]" for f in features for category in f.categories]


def in_range(features: Sequence[Feature], raw: Floats) -> Floats:
    """Return the numeric columns, each clipped to its range, and that mapped to [−1, 1]."""
    numeric = [column for column, feature in enumerate(features) if feature.range]
    low, high = np.array([features[column].range for column in numeric]).reshape(-1, 2).T
    return 2 * ((np.clip(raw[:, numeric], low, high) - low) / (high - low)) - 1


def encode(features: Sequence[Feature], scaling: Scaling, raw: Floats) -> Floats:
    """Return the inputs: the standardised numbers, then a 0 or 1 for each category.

    A blank number takes the mean. A blank category is all zeros.
    """
    standard = (in_range(features, raw) - np.array(scaling.means)) / np.array(scaling.deviations)
    indicators = [
        raw[:, [column]] == np.arange(len(feature.categories))
        for column, feature in enumerate(features)
        if feature.categories
    ]
    numbers = np.nan_to_num(np.clip(standard, -_FURTHEST, _FURTHEST))
    return np.ascontiguousarray(np.hstack([numbers, *indicators]))
