"""Quantile regression for the shape of the errors, from gradients that may be noisy.

The log distance on each side is a combination of hat functions φ of the prediction. Each gradient
gives a Newton step, and so a guess at the answer. The next iterate is the average of the guesses,
later ones weighing more, shrunk toward a constant radius as far as noise and few rows call for.
"""

import math

import numpy as np

from ..validation import Floats
from .shapes import ErrorShape, between

__all__ = ["ROUNDS", "ShapeDescent", "tail_share"]

ROUNDS = 24
_KNOT_RANKS = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
_LONGEST_STEP = 2.0  # in log distance


def tail_share(alpha: float) -> float:
    """Return the share of rows to leave beyond each side: α/2, within what can be learnt.

    Further out the tails hold too few rows, and further in they have no side.
    """
    return min(max(alpha / 2, 0.025), 0.2)


class ShapeDescent:
    """`predictions` are spread like those of the `rows` that give gradients. All start at `radius`.

    `worth` says how many rows, with no noise, would have told as much as the gradients so far.
    """

    def __init__(self, predictions: Floats, rows: float, radius: float, tail: float) -> None:
        quantiles = np.quantile(predictions, _KNOT_RANKS, method="nearest")
        self._knots, first = np.unique(quantiles, return_index=True)
        left, right, share = between(self._knots, predictions)
        unit = np.eye(len(self._knots))
        hats = unit[left] * (1 - share[:, None]) + unit[right] * share[:, None]
        gram = np.kron(np.eye(2), rows * hats.T @ hats / len(hats))
        self._sampling = tail * (1 - tail) * gram  # the covariance of a gradient
        # How fast a tail thins as its log distance grows, if errors are about Laplace.
        self._inverse_hessian = np.linalg.inv(tail * -math.log(2 * tail) * gram)
        self._prior = _prior(_KNOT_RANKS[first])
        self._rows, self._radius, self._round = rows, radius, 0
        self._logs = self._guess = np.zeros(len(gram))
        self._variance = self.worth = 0.0

    @property
    def shape(self) -> ErrorShape:
        below, above = (self._radius * np.exp(self._logs.clip(-20, 20))).reshape(2, -1).tolist()
        return ErrorShape(knots=tuple(self._knots.tolist()), below=below, above=above)

    def step(self, gradient: Floats, sigma: float = 0.0) -> None:
        """Take in the gradient at `shape`, which has noise of deviation `sigma` in each entry."""
        self._round += 1
        weight, inverse = 2 / (self._round + 1), self._inverse_hessian
        guess = self._logs - np.clip(inverse @ gradient, -_LONGEST_STEP, _LONGEST_STEP)
        self._guess = (1 - weight) * self._guess + weight * guess
        self._variance = (1 - weight) ** 2 * self._variance + (weight * sigma) ** 2
        spread = self._sampling + self._variance * np.eye(len(guess))
        error = inverse @ spread @ inverse
        self._logs = self._prior @ np.linalg.solve(self._prior + error, self._guess)
        self.worth = float(self._rows * np.trace(self._sampling) / np.trace(spread))


def _prior(ranks: Floats) -> Floats:
    """Return the covariance of the log distances before any row is seen.

    It has a level, a trend and smooth bends: once for both sides together, and once for each.
    """
    trend = np.outer(2 * ranks - 1, 2 * ranks - 1)
    bends = np.exp(-np.abs(ranks[:, None] - ranks))
    both, each = 1 + 0.2 * trend + 0.1 * bends, 0.1 + 0.05 * trend + 0.1 * bends
    return np.kron(np.ones((2, 2)), both) + np.kron(np.eye(2), each)
