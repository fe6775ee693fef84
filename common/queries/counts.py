"""Counting queries. Each row adds one unit to exactly one cell."""

from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from ..conformal.rows import ScoredRows
from ..conformal.task import increasing
from ..limits import MAX_BINS
from ..validation import Ints
from .base import UNIT, ScoreQuery

__all__ = ["Edges", "LabelCounts", "ScoreHistogram", "bin_names"]


def _check_edges(edges: tuple[float, ...]) -> tuple[float, ...]:
    if not increasing(edges):
        raise ValueError("the values must increase")
    return edges


Edges = Annotated[
    tuple[float, ...], Field(min_length=1, max_length=MAX_BINS + 1), AfterValidator(_check_edges)
]


def bin_names(edges: tuple[float, ...]) -> list[str]:
    """Name the bins of a histogram, each of which holds its top edge."""
    shown = [f"{edge:.7g}" for edge in edges]
    inner = (f"above {low}, up to {high}" for low, high in pairwise(shown))
    return [f"up to {shown[0]}", *inner, f"above {shown[-1]}"]


class LabelCounts(ScoreQuery):
    """The number of rows in each group."""

    kind: Literal["label-counts"] = "label-counts"

    @property
    def length(self) -> int:
        return self.task.cells

    @property
    def meaning(self) -> str:
        return "How many rows have each label."

    def labels(self) -> list[str]:
        return [f"rows of {name}" for name in self.task.cell_names]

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

    @property
    def meaning(self) -> str:
        return (
            f"How many rows{' of each label' * self.by_group} have a score in each range. "
            "A row's score says how far the model was from its true outcome."
        )

    def labels(self) -> list[str]:
        bins = bin_names(self.edges)
        kinds = [f" of {name}" for name in self.task.cell_names] if self.by_group else [""]
        return [f"rows{kind} with a score {scores}" for kind in kinds for scores in bins]

    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        table = rows.histogram(np.array(self.edges))
        return UNIT * (table.reshape(-1) if self.by_group else table.sum(axis=0))
