"""Counting queries. Each row adds one unit to exactly one cell."""

from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from ..conformal.rows import ScoredRows
from ..conformal.task import Task, increasing
from ..limits import MAX_BINS
from ..validation import Floats, Ints
from .base import UNIT, ScoreQuery

__all__ = ["Edges", "LabelCounts", "ScoreHistogram", "StratumEdges", "bin_names", "edges_by_cell"]


def _check_edges(edges: tuple[float, ...]) -> tuple[float, ...]:
    if not increasing(edges):
        raise ValueError("the values must increase")
    return edges


Edges = Annotated[
    tuple[float, ...], Field(min_length=1, max_length=MAX_BINS + 1), AfterValidator(_check_edges)
]
# One list for all rows, or one for each stratum: each declared group, or each cell.
StratumEdges = Edges | tuple[Edges, ...]


def edges_by_cell(task: Task, edges: StratumEdges) -> Floats:
    """Return the edges that each of the task's cells is counted by: (cells, edges)."""
    lists: Any = edges if edges and isinstance(edges[0], tuple | list) else (edges,)
    if len(lists) not in (1, task.cells // task.groups, task.cells):
        raise ValueError("the edges need one list, or one for each group or cell")
    if len(set(map(len, lists))) > 1 or not lists[0]:
        raise ValueError("the lists of edges need the same length")
    return np.array(lists).repeat(task.cells // len(lists), axis=0)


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
    """The number of rows in each score bin: for each list of edges, or `by_group` for each cell.

    A row belongs to one cell, and so meets one list of edges. Bins hold their top edge.
    """

    kind: Literal["score-histogram"] = "score-histogram"
    edges: StratumEdges
    by_group: bool = False

    @property
    def length(self) -> int:
        cells, edges = edges_by_cell(self.task, self.edges).shape
        return (edges + 1) * (cells if self.by_group else self._strata)

    @property
    def _strata(self) -> int:
        return len(self.edges) if isinstance(self.edges[0], tuple) else 1

    @property
    def meaning(self) -> str:
        return (
            f"How many rows{' of each label' * self.by_group} have a score in each range. "
            "A row's score says how far the model was from its true outcome."
        )

    def labels(self) -> list[str]:
        task, names = self.task, [""]
        if self.by_group or self._strata > 1:
            whole = self.by_group or self._strata == task.cells
            names = [f" of {name}" for name in (task.cell_names if whole else task.case_groups)]
        lists = edges_by_cell(task, self.edges)[:: task.cells // len(names)]
        return [
            f"rows{name} with a score {scores}"
            for name, edges in zip(names, lists, strict=True)
            for scores in bin_names(tuple(edges))
        ]

    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        table = rows.histogram(edges_by_cell(self.task, self.edges))
        if not self.by_group:
            table = table.reshape(self._strata, -1, table.shape[1]).sum(axis=1)
        return UNIT * table.reshape(-1)
