"""A model as plain numbers. The built-in networks run on numpy alone."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.task import Task
from ..limits import MAX_ANSWER_LENGTH
from ..validation import Floats
from ..values import Value
from .features import Features, Scaling, width

__all__ = ["LARGEST_WEIGHT", "Hidden", "Model", "ModelKind", "Problem", "initial_weights"]

LARGEST_WEIGHT = 1e3  # with bounded inputs, a built-in network then cannot overflow

ModelKind = Literal["logistic", "mlp", "custom"]
Hidden = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(max_length=8)]


class Problem(Value):
    """What is predicted, and from what. Nothing here may depend on a real site's rows."""

    task: Task
    features: Features

    @model_validator(mode="after")
    def _classification(self) -> Self:
        if self.task.is_regression:
            raise ValueError(f"training is for classes, and {self.task.score} is for regression")
        return self

    def layer_sizes(self, hidden: tuple[int, ...]) -> tuple[int, ...]:
        return width(self.features), *hidden, len(self.task.classes)

    def weight_count(self, hidden: tuple[int, ...]) -> int:
        """Return the size of a built-in network."""
        return sum((ins + 1) * outs for ins, outs in pairwise(self.layer_sizes(hidden)))


class Model(Value):
    """`weights` holds each layer's matrix, row by row, and then its bias, as torch orders them.

    Hidden layers use tanh. A `custom` model is whichever module the site's owner has named.
    """

    network: ModelKind
    hidden: Hidden = ()
    scaling: Scaling
    weights: Annotated[
        tuple[Annotated[float, Field(ge=-LARGEST_WEIGHT, le=LARGEST_WEIGHT)], ...],
        Field(min_length=1, max_length=MAX_ANSWER_LENGTH),
    ]

    def check(self, problem: Problem) -> None:
        self.scaling.check(problem.features)
        if bool(self.hidden) != (self.network == "mlp"):
            raise ValueError("an mlp needs hidden layers, and no other model has them")
        if self.network != "custom" and len(self.weights) != problem.weight_count(self.hidden):
            raise ValueError("the number of weights does not fit the features and classes")

    def logits(self, problem: Problem, inputs: Floats) -> Floats:
        """Run a built-in network.

        einsum rounds a row alike wherever it stands. A matrix product does not, so one more row
        could push others across a bin's edge.
        """
        values = inputs
        for depth, (matrix, bias) in enumerate(self._layers(problem)):
            values = np.einsum("ri,oi->ro", np.tanh(values) if depth else values, matrix) + bias
        return values

    def _layers(self, problem: Problem) -> Iterator[tuple[Floats, Floats]]:
        rest = np.array(self.weights)
        for ins, outs in pairwise(problem.layer_sizes(self.hidden)):
            matrix, bias, rest = np.split(rest, [ins * outs, (ins + 1) * outs])
            yield matrix.reshape(outs, ins), bias


def initial_weights(problem: Problem, hidden: tuple[int, ...]) -> Floats:
    """Return a built-in network's starting point, which is public: its last layer is zero."""
    rng = np.random.default_rng(0)
    parts = []
    for depth, (ins, outs) in enumerate(pairwise(problem.layer_sizes(hidden))):
        parts.append(rng.normal(0, ins**-0.5 * (depth < len(hidden)), (ins + 1) * outs))
    return np.concatenate(parts)
