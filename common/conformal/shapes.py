"""The shape of a regression's errors: how far below and above a prediction the truth falls."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..limits import MAX_BINS
from ..validation import Floats, Ints
from ..values import Value
from .task import Task, increasing

__all__ = ["ErrorShape", "between"]

_Distances = tuple[Annotated[float, Field(ge=1e-250, le=1e250)], ...]


def between(knots: Floats, predictions: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the knots to the left and right of each prediction, and its share of the way.

    The share is in [0, 1] whatever overflows, since the gradient's sensitivity rests on that.
    """
    left = np.maximum(knots.searchsorted(predictions, side="right") - 1, 0)
    right = np.minimum(left + 1, len(knots) - 1)
    with np.errstate(all="ignore"):
        share = (predictions - knots[left]) / (knots[right] - knots[left])
    return left, right, np.where(left < right, np.fmin(np.fmax(share, 0), 1), 0)


class ErrorShape(Value):
    """The distances `below` and `above` at the predictions `knots`.

    Their logarithms are linear between the knots, and constant beyond them.
    """

    kind: Literal["error-shape"] = "error-shape"
    knots: Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_BINS)]
    below: _Distances
    above: _Distances

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (increasing(self.knots) and len(self.knots) == len(self.below) == len(self.above)):
            raise ValueError("the knots must increase, and each needs a distance on both sides")
        return self

    def suits(self, task: Task) -> bool:
        return task.score == "absolute"

    def distances(self, predictions: ArrayLike) -> Floats:
        """Return the distances below and above each prediction: (2, rows)."""
        left, right, share = between(np.array(self.knots), np.asarray(predictions, np.float64))
        logs = np.log([self.below, self.above])
        return np.exp(logs[:, left] * (1 - share) + logs[:, right] * share)

    def reaches(self, predictions: Floats, targets: Floats | Ints) -> Floats:
        """Return each residual in units of the distance below, and of that above: (2, rows).

        The larger of the two is the row's score.
        """
        with np.errstate(over="ignore"):
            residuals = targets - predictions
            return np.array([-residuals, residuals]) / self.distances(predictions)
