"""The queries that learn the shape of a regression's errors. They read predictions and targets."""

import math
from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.rows import KeptRows
from ..conformal.shapes import ErrorShape, between
from ..validation import Ints
from .base import UNIT, TaskQuery
from .counts import Edges, bin_names

__all__ = ["PredictionHistogram", "PredictionQuery", "ShapeGradient"]


class PredictionQuery(TaskQuery):
    """A query over point predictions and their targets."""

    @model_validator(mode="after")
    def _on_point_predictions(self) -> Self:
        if self.task.score != "absolute":
            raise ValueError(f"a {self.kind} query needs the score absolute")
        return self

    @abstractmethod
    def total(self, rows: KeptRows) -> Ints:
        """Sum the rows' vectors."""


class PredictionHistogram(PredictionQuery):
    """The number of rows in each bin of the prediction. Each row adds one unit to one cell."""

    kind: Literal["prediction-histogram"] = "prediction-histogram"
    edges: Edges

    @property
    def length(self) -> int:
        return len(self.edges) + 1

    @property
    def sensitivity(self) -> float:
        return self.task.rows_per_person * UNIT

    @property
    def meaning(self) -> str:
        return "How many rows have a prediction in each range."

    def labels(self) -> list[str]:
        return [f"rows with a prediction {name}" for name in bin_names(self.edges)]

    def total(self, rows: KeptRows) -> Ints:
        bins = np.searchsorted(self.edges, rows.outputs[:, 0])
        return UNIT * np.bincount(bins, minlength=self.length).astype(np.int64)


class ShapeGradient(PredictionQuery):
    """The gradient of the pinball loss in the log distances: first below, then above.

    On each side a row adds φ · (tail − 1) if its target lies beyond the distance, and φ · tail if
    not. φ holds two shares that sum to 1, so its norm is at most 1. Distances are positive, so a
    target lies beyond one side at most. Entries are rounded toward zero. So a row's norm is at
    most √((1 − tail)² + tail²), whatever its target and prediction.
    """

    kind: Literal["shape-gradient"] = "shape-gradient"
    shape: ErrorShape
    tail: Annotated[float, Field(gt=0, le=0.5)]

    @property
    def length(self) -> int:
        return 2 * len(self.shape.knots)

    @property
    def sensitivity(self) -> float:
        return self.task.rows_per_person * UNIT * math.hypot(1 - self.tail, self.tail)

    @property
    def meaning(self) -> str:
        return (
            "Near each of a few predictions, how many fewer rows than the expected "
            f"{100 * self.tail:.4g}% have a target beyond a trial distance below, or above. "
            "How far beyond does not count."
        )

    def labels(self) -> list[str]:
        return [
            f"rows expected less rows found more than {distance:.4g} {side} a prediction near "
            f"{knot:.7g}"
            for side in ("below", "above")
            for knot, distance in zip(self.shape.knots, getattr(self.shape, side), strict=True)
        ]

    def total(self, rows: KeptRows) -> Ints:
        predictions, knots = rows.outputs[:, 0], np.array(self.shape.knots)
        left, right, share = between(knots, predictions)
        slopes = UNIT * (self.tail - (self.shape.reaches(predictions, rows.truth) > 1))
        # A sum of whole numbers below 2⁵³ is exact in floating point.
        sides = [
            np.bincount(left, np.trunc(slope * (1 - share)), len(knots))
            + np.bincount(right, np.trunc(slope * share), len(knots))
            for slope in slopes
        ]
        return np.concatenate(sides).astype(np.int64)
