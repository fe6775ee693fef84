"""The queries of a training run. Each reads one part of a site's rows."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..limits import MAX_LOCAL_STEPS, MAX_SITES
from ..training.features import in_range
from ..training.model import LARGEST_WEIGHT, Model, Problem
from ..validation import Floats, Ints
from ..values import Fraction, Name, Value
from .base import UNIT, Query
from .counts import LabelCounts, ScoreHistogram
from .pinball import PinballGradient

__all__ = ["FeatureMoments", "GradientSteps", "PartQuery", "RowCount", "Split", "TrainedScores"]

_FLOAT_ERROR = 1e-4  # room for the rounding error of a double-precision sum of clipped gradients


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


class GradientSteps(PartQuery):
    """Steps of DP-SGD from `model`. The answer is the sum of their noisy gradients.

    Each step takes every row (or person) with the chance `rate`, and sums their gradients, each
    clipped to the norm `clip` and given in units of it. Between steps, a site moves by its entry
    in `step_sizes`. That comes from a noisy count, never from its exact rows.
    """

    kind: Literal["gradient-steps"] = "gradient-steps"
    model: Model
    rate: Annotated[float, Field(ge=1e-6, le=1)]
    clip: Annotated[float, Field(ge=1e-3, le=1e3)]
    local_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 1
    step_sizes: Annotated[
        dict[Name, Annotated[float, Field(ge=0, le=1e15)]], Field(max_length=MAX_SITES)
    ] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.model.check(self.problem)
        return self

    @property
    def length(self) -> int:
        return len(self.model.weights)

    @property
    def steps(self) -> int:
        return self.local_steps

    @property
    def sensitivity(self) -> float:
        """The sum is rounded once, which can move each entry by one more unit."""
        return UNIT * (1 + _FLOAT_ERROR) + math.sqrt(self.length)

    @property
    def meaning(self) -> str:
        return (
            f"How the model's weights should change: clipped gradients, summed over {self.steps} "
            f"secret sample(s) of about {100 * self.rate:.3g}% of the training rows."
        )

    def labels(self) -> list[str]:
        return [f"gradient of weight {number}" for number in range(1, self.length + 1)]

    def weights_at(self, site: str, so_far: Ints) -> Floats:
        """Return the site's own copy of the weights, after the noisy gradients `so_far`."""
        moved = np.array(self.model.weights) - self.step_sizes.get(site, 0.0) * (so_far / UNIT)
        return np.clip(moved, -LARGEST_WEIGHT, LARGEST_WEIGHT)


class TrainedScores(PartQuery):
    """A calibration query, on the scores that `model` gives the calibration rows.

    Its sensitivity holds for any weights, since a row's score depends on no other row.
    """

    part: ClassVar[str] = "calibration"
    kind: Literal["trained-scores"] = "trained-scores"
    model: Model
    query: Annotated[LabelCounts | ScoreHistogram | PinballGradient, Field(discriminator="kind")]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.model.check(self.problem)
        if self.query.task != self.problem.task:
            raise ValueError("the query and the model are for different tasks")
        return self

    @property
    def length(self) -> int:
        return self.query.length

    @property
    def steps(self) -> int:
        return self.query.steps

    @property
    def sensitivity(self) -> float:
        return self.query.sensitivity

    @property
    def meaning(self) -> str:
        return f"{self.query.meaning} Only rows that did not train the model count."

    def labels(self) -> list[str]:
        return self.query.labels()
