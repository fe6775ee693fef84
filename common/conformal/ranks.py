"""The pooled rank scale: a public, increasing map from scores to [0, 1]."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..limits import MAX_BINS
from ..validation import Floats
from ..values import Value
from .task import Task, increasing

__all__ = ["RankScale"]


class RankScale(Value):
    """Linear between knots, which are positions on the task's axis."""

    knots: Annotated[tuple[float, ...], Field(min_length=2, max_length=MAX_BINS + 2)]
    ranks: tuple[float, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.ranks) != len(self.knots) or (self.ranks[0], self.ranks[-1]) != (0, 1):
            raise ValueError("each knot needs a rank, and the ranks must run from 0 to 1")
        if not (increasing(self.knots) and increasing(self.ranks)):
            raise ValueError("knots and ranks must increase")
        if self.knots[0] < -100 or self.knots[-1] > 100:
            raise ValueError("the knots lie off the axis")
        return self

    def rank(self, task: Task, scores: ArrayLike) -> Floats:
        """Return ranks in [0, 1], on which the pinball gradient's sensitivity rests.

        The server picks the knots, and the slope between two very close ones overflows.
        """
        return np.fmin(np.fmax(np.interp(task.to_axis(scores), self.knots, self.ranks), 0), 1)

    def score(self, task: Task, ranks: ArrayLike) -> Floats:
        return task.from_axis(np.interp(np.asarray(ranks), self.ranks, self.knots))

    def threshold(self, task: Task, rank: float) -> float:
        """Return the score at `rank`. Scores past the public range share rank 1, hence infinity."""
        return float(self.score(task, rank)) if rank < 1 else np.inf
