"""Gradient descent with noisy gradients: the server's loop, and how far the noise lets it go."""

import math
from collections.abc import Callable

import numpy as np

from ....common.training.model import LARGEST_WEIGHT, Model
from ....common.validation import Floats

__all__ = ["allowed_drift", "descend"]

_LARGEST_DRIFT = 5.0  # of one weight


def descend(
    model: Model, step_from: Callable[[Model], Floats | None], *, rounds: int, momentum: float
) -> Model:
    """Take a step with momentum in each round, and return the mean of the last third's models.

    A void round gives no step. It is not asked again, so losing a site adds nothing to the cost.
    """
    weights = average = np.array(model.weights)
    velocity, averaged = np.zeros(len(weights)), 0
    for remaining in range(rounds, 0, -1):
        if (step := step_from(model.with_weights(weights))) is not None:
            velocity = momentum * velocity + step
            weights = np.clip(weights - velocity, -LARGEST_WEIGHT, LARGEST_WEIGHT)
        if remaining <= math.ceil(rounds / 3):
            averaged += 1
            average = average + (weights - average) / averaged
    return model.with_weights(average)


def allowed_drift(model: Model, distance: float) -> float:
    """Return how far noise may carry each weight, for all of them to move by `distance`."""
    return min(distance / math.sqrt(len(model.weights)), _LARGEST_DRIFT)
