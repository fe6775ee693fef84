"""The parts of a site's rows in a training run, and the queries that describe their features."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from ..training.features import Scaling, encode, in_range, input_names, width
from ..training.model import Problem, row_norms
from ..validation import Floats, Ints
from ..values import Fraction, Name, Value
from .base import UNIT, Query

__all__ = ["FeatureMoments", "FeatureProducts", "PartQuery", "RowCount", "Split"]


class Split(Value):
    """Each row (or person) trains with the chance `share`, and otherwise calibrates.

    Another run or share is another split, and the costs of different splits add.
    """

    run: Name
    share: Fraction


class PartQuery(Query):
    """The kind of query fixes the part that it reads, so the server cannot choose it."""

    part: ClassVar[str] = "training"
    problem: Problem
    split: Split


class RowCount(PartQuery):
    """The number of training rows, or of people where a site has a person column."""

    kind: Literal["row-count"] = "row-count"

    @property
    def length(self) -> int:
        return 1

    @property
    def sensitivity(self) -> float:
        return UNIT

    @property
    def meaning(self) -> str:
        return "How many rows (or people) this site trains on."

    def labels(self) -> list[str]:
        return ["training rows"]


class FeatureMoments(PartQuery):
    """For each numeric feature x in [−1, 1], the sums of 1, x and 2x² − 1 where it is not blank."""

    kind: Literal["feature-moments"] = "feature-moments"

    @property
    def length(self) -> int:
        return 3 * sum(bool(feature.range) for feature in self.problem.features)

    @property
    def sensitivity(self) -> float:
        return self.problem.task.rows_per_person * UNIT * math.sqrt(self.length)

    @property
    def meaning(self) -> str:
        return "Sums that give each numeric feature's mean and spread, within its public range."

    def labels(self) -> list[str]:
        names = [feature.name for feature in self.problem.features if feature.range]
        terms = ("rows with a value of", "sum of x, for x the scaled", "sum of 2x² − 1, for")
        return [f"{term} {name}" for term in terms for name in names]

    def total(self, raw: Floats) -> Ints:
        x = in_range(self.problem.features, raw)
        terms = (np.nan_to_num(term) for term in (np.isfinite(x), x, 2 * x**2 - 1))
        return np.concatenate([np.rint(UNIT * t).astype(np.int64).sum(axis=0) for t in terms])


class FeatureProducts(PartQuery):
    """The Gram matrix: the sum of u uᵀ, where u is a row's inputs and then a 1, over `radius`.

    A longer u is shortened to length 1. Its entries are cut toward zero, to multiples of 1/√UNIT,
    so u uᵀ is whole in fixed point, and its norm |u|² is at most 1.
    """

    kind: Literal["feature-products"] = "feature-products"
    scaling: Scaling

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.scaling.check(self.problem.features)
        return self

    @property
    def radius(self) -> float:
        """A little under the usual length of a row, to which each feature adds about 1 squared."""
        return math.sqrt(0.75 * (len(self.problem.features) + 1))

    @property
    def length(self) -> int:
        return (width(self.problem.features) + 1) ** 2

    @property
    def sensitivity(self) -> float:
        return self.problem.task.rows_per_person * UNIT

    @property
    def meaning(self) -> str:
        return "Sums that tell how the features vary together. No label is read."

    def labels(self) -> list[str]:
        names = [*input_names(self.problem.features), "1"]
        return [f"sum of {first} × {second}, scaled" for first in names for second in names]

    def total(self, raw: Floats) -> Ints:
        inputs = encode(self.problem.features, self.scaling, raw)
        rows = np.column_stack([inputs, np.ones(len(raw))])
        lengths = np.maximum(row_norms(rows), self.radius)
        whole = np.trunc(rows * (math.sqrt(UNIT) / lengths[:, None]))
        return (whole.T @ whole).astype(np.int64).ravel()  # exact, as every sum is below 2⁵³
