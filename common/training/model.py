"""A model as plain numbers. The built-in networks run on numpy alone."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.task import Task
from ..limits import MAX_ANSWER_LENGTH
from ..validation import Floats
from ..values import Value
from .features import Features, Scaling, width

__all__ = [
    "LARGEST_WEIGHT",
    "Hidden",
    "Model",
    "ModelKind",
    "Problem",
    "Weight",
    "forward",
    "initial_weights",
    "layers_of",
    "row_norms",
    "rowwise_product",
    "softmax",
    "whiten",
]

LARGEST_WEIGHT = 1e3  # with bounded inputs, a built-in network then cannot overflow

Layer = tuple[Floats, Floats]
Weight = Annotated[float, Field(ge=-LARGEST_WEIGHT, le=LARGEST_WEIGHT)]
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
        if self.task.case_groups or self.task.training_mix:
            raise ValueError("training takes no groups, and no training_mix")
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
    weights: Annotated[tuple[Weight, ...], Field(min_length=1, max_length=MAX_ANSWER_LENGTH)]

    def check(self, problem: Problem) -> None:
        self.scaling.check(problem.features)
        if bool(self.hidden) != (self.network == "mlp"):
            raise ValueError("an mlp needs hidden layers, and no other model has them")
        if self.network != "custom" and len(self.weights) != problem.weight_count(self.hidden):
            raise ValueError("the number of weights does not fit the features and classes")

    def logits(self, problem: Problem, inputs: Floats) -> Floats:
        """Run a built-in network."""
        return forward(self.layers(problem), inputs)[-1]

    def layers(self, problem: Problem) -> list[Layer]:
        """Return a built-in network's matrices and biases."""
        return layers_of(np.array(self.weights), problem.layer_sizes(self.hidden))

    def with_weights(self, *parts: Floats) -> Self:
        """Return this model with other weights, given in order, and held within their bounds."""
        weights = np.concatenate([part.ravel() for part in parts])
        bounded = np.clip(weights, -LARGEST_WEIGHT, LARGEST_WEIGHT)
        return self.model_copy(update={"weights": tuple(bounded.tolist())})


def layers_of(weights: Floats, sizes: Sequence[int]) -> list[Layer]:
    """Return each layer's matrix and bias."""
    layers, end = [], 0
    for ins, outs in pairwise(sizes):
        start, end = end, end + (ins + 1) * outs
        layers.append((weights[start : end - outs].reshape(outs, ins), weights[end - outs : end]))
    return layers


def softmax(logits: Floats) -> Floats:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def forward(layers: Sequence[Layer], inputs: Floats) -> list[Floats]:
    """Return what enters each layer, and then the logits."""
    values = [inputs]
    for depth, (matrix, bias) in enumerate(layers, 1):
        summed = rowwise_product(values[-1], matrix) + bias
        values.append(np.tanh(summed) if depth < len(layers) else summed)
    return values


def rowwise_product(rows: Floats, matrix: Floats) -> Floats:
    """Return `rows @ matrix.T`, with a row rounded alike wherever it stands.

    BLAS rounds a row by its place in the batch, and the server picks the weights, which can blow
    that last digit up. One more row could then change every other row's score or gradient.
    """
    if len(rows) == 1:  # NumPy sums a lone long row in pieces
        return rowwise_product(np.repeat(rows, 2, axis=0), matrix)[:1]
    return np.einsum("ri,oi->ro", np.ascontiguousarray(rows), np.ascontiguousarray(matrix))


def row_norms(rows: Floats) -> Floats:
    """Return each row's length, rounded alike wherever the row stands."""
    if len(rows) == 1:
        return row_norms(np.repeat(rows, 2, axis=0))[:1]
    rows = np.ascontiguousarray(rows)
    return np.sqrt(np.einsum("ri,ri->r", rows, rows))


def whiten(whitening: Sequence[float], inputs: Floats) -> Floats:
    """Pass the inputs through a square layer, if there is one."""
    if not whitening:
        return inputs
    return forward(layers_of(np.array(whitening), [inputs.shape[1]] * 2), inputs)[-1]


def initial_weights(problem: Problem, hidden: tuple[int, ...]) -> Floats:
    """Return a built-in network's starting point, which is public: its last layer is zero."""
    rng = np.random.default_rng(0)
    parts = []
    for depth, (ins, outs) in enumerate(pairwise(problem.layer_sizes(hidden))):
        parts.append(rng.normal(0, ins**-0.5 * (depth < len(hidden)), (ins + 1) * outs))
    return np.concatenate(parts)
