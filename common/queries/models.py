"""The queries of a training run that put a site's rows through a model."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..limits import MAX_LOCAL_STEPS, MAX_SITES
from ..training.features import MOST_WHITENED, width
from ..training.model import LARGEST_WEIGHT, Model, Weight, softmax
from ..validation import Floats, Ints
from ..values import Name
from .base import UNIT
from .counts import LabelCounts, ScoreHistogram
from .pinball import PinballGradient
from .training import PartQuery

__all__ = [
    "Clip",
    "GradientSteps",
    "GradientSum",
    "ModelQuery",
    "Overconfidence",
    "TrainedScores",
    "WhitenedQuery",
]

_FLOAT_ERROR = 1e-4  # room for the rounding error of a double-precision sum of clipped gradients

Clip = Annotated[float, Field(ge=1e-3, le=1e3)]


class ModelQuery(PartQuery):
    """A query that runs a model. Its sensitivity holds for any weights."""

    model: Model

    @model_validator(mode="after")
    def _model_fits(self) -> Self:
        self.model.check(self.problem)
        return self


class WhitenedQuery(ModelQuery):
    """`whitening` is a square layer before a built-in model's first, or empty for none."""

    whitening: Annotated[
        tuple[Weight, ...], Field(max_length=MOST_WHITENED * (MOST_WHITENED + 1))
    ] = ()

    @model_validator(mode="after")
    def _whitening_fits(self) -> Self:
        inputs = width(self.problem.features)
        if self.whitening and self.model.network == "custom":
            raise ValueError("a custom module takes its inputs as they are")
        if len(self.whitening) not in (0, inputs * (inputs + 1)):
            raise ValueError("the whitening does not fit the features")
        return self


class GradientSum(WhitenedQuery):
    """The sum of all rows' (or people's) gradients, each clipped to `clip`, in units of it.

    With no sample and no local step, it is an ordinary sum, whose noise the sites can share.
    """

    kind: Literal["gradient-sum"] = "gradient-sum"
    clip: Clip

    @property
    def length(self) -> int:
        return len(self.model.weights)

    @property
    def sensitivity(self) -> float:
        """Each gradient is rounded on its own, which moves each entry by half a unit at most."""
        return UNIT * (1 + _FLOAT_ERROR) + math.sqrt(self.length) / 2

    @property
    def meaning(self) -> str:
        return (
            "How the model's weights should change: the training rows' clipped gradients, summed."
        )

    def labels(self) -> list[str]:
        return _gradient_labels(self.length)


class Overconfidence(WhitenedQuery):
    """At each temperature, the sum of the likeliest class's probability, less 1 if it is right."""

    temperatures: ClassVar[tuple[int, ...]] = (1, 2, 4, 8, 16, 32, 64, 128)
    kind: Literal["overconfidence"] = "overconfidence"

    @model_validator(mode="after")
    def _built_in(self) -> Self:
        if self.model.network == "custom":
            raise ValueError("only a built-in model takes a temperature")
        return self

    @property
    def length(self) -> int:
        return len(self.temperatures)

    @property
    def sensitivity(self) -> float:
        return self.problem.task.rows_per_person * UNIT * math.sqrt(self.length)

    @property
    def meaning(self) -> str:
        return "How much more often the model claims to be right than it is, on the training rows."

    def labels(self) -> list[str]:
        return [f"claimed less right, at temperature {each}" for each in self.temperatures]

    def total(self, inputs: Floats, labels: Ints) -> Ints:
        logits = self.model.logits(self.problem, inputs)
        right = logits.argmax(axis=1) == labels
        excess = [softmax(logits / each).max(axis=1) - right for each in self.temperatures]
        return np.rint(UNIT * np.array(excess)).astype(np.int64).sum(axis=1)


class GradientSteps(ModelQuery):
    """Steps of DP-SGD from `model`. The answer is the sum of their noisy gradients.

    Each step takes every row (or person) with the chance `rate`, and sums their gradients, each
    clipped to the norm `clip` and given in units of it. Between steps, a site moves by its entry
    in `step_sizes`. That comes from a noisy count, never from its exact rows.
    """

    kind: Literal["gradient-steps"] = "gradient-steps"
    rate: Annotated[float, Field(ge=1e-6, le=1)]
    clip: Clip
    local_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 1
    step_sizes: Annotated[
        dict[Name, Annotated[float, Field(ge=0, le=1e15)]], Field(max_length=MAX_SITES)
    ] = Field(default_factory=dict)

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
        return _gradient_labels(self.length)

    def weights_at(self, site: str, so_far: Ints) -> Floats:
        """Return the site's own copy of the weights, after the noisy gradients `so_far`."""
        moved = np.array(self.model.weights) - self.step_sizes.get(site, 0.0) * (so_far / UNIT)
        return np.clip(moved, -LARGEST_WEIGHT, LARGEST_WEIGHT)


class TrainedScores(ModelQuery):
    """A calibration query, on the scores that `model` gives the calibration rows."""

    part: ClassVar[str] = "calibration"
    kind: Literal["trained-scores"] = "trained-scores"
    query: Annotated[LabelCounts | ScoreHistogram | PinballGradient, Field(discriminator="kind")]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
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


def _gradient_labels(weights: int) -> list[str]:
    return [f"gradient of weight {number}" for number in range(1, weights + 1)]
