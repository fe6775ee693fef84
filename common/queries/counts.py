"""Counting queries. Each row adds one unit to exactly one cell."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from ..conformal.rows import ScoredRows
from ..conformal.task import increasing
from ..limits import MAX_BINS
from ..validation import Ints
from .base import UNIT, ScoreQuery

__all__ = ["Edges", "LabelCounts", "ScoreHistogram"]


def _check_edges(edges: tuple[float, ...]) -> tuple[float, ...]:
    if not increasing(edges):
        raise ValueError("the values must increase")
    return edges


Edges = Annotated[
    tuple[float, ...], Field(min_length=1, max_length=MAX_BINS + 1), AfterValidator(_check_edges)
]


class LabelCounts(ScoreQuery):
    """The number of rows in each group."""

    kind: Literal["label-counts"] = "label-counts"

    @property
    def length(self) -> int:
        return self.task.cells

    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        return UNIT * rows.counts


class ScoreHistogram(ScoreQuery):
    """The number of rows in each score bin, pooled or group by group. Bins hold their top edge."""

    kind: Literal["score-histogram"] = "score-histogram"
    edges: Edges
    by_group: bool = False

    @property
    def length(self) -> int:
        return (len(self.edges) + 1) * (self.task.cells if self.by_group else 1)

    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        table = rows.histogram(np.array(self.edges))
        return UNIT * (table.reshape(-1) if self.by_group else table.sum(axis=0))
