"""The public result of a run: post-processing of private releases, sent to every site."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.ranks import RankScale
from ..conformal.task import Task
from ..queries.counts import StratumEdges, edges_by_cell
from ..values import Fraction, Name, Value, optional
from .adapting import LabelTotals, LearntShape
from .settings import Settings

__all__ = ["Outcome", "Quantile", "Quantiles", "ScoreTable"]

_Count = Annotated[float, Field(ge=-1e15, le=1e15)]
_Spread = Annotated[float, Field(ge=0, le=1e15)]


class ScoreTable(Value):
    """Noisy counts, a row for each cell and a column for each score bin, summed over `sites`.

    Where each class has its own edges, `expected` holds the share of its scores that the earlier
    rounds foresaw above each, and `doubt` the standard error of that, in log odds.
    """

    kind: Literal["table"] = "table"
    edges: StratumEdges
    counts: tuple[tuple[_Count, ...], ...]
    sigma: _Spread  # of the noise in one cell
    sites: tuple[Name, ...]
    expected: tuple[tuple[Fraction, ...], ...] = optional(())
    doubt: tuple[_Spread, ...] = optional(())


class Quantile(Value):
    """DP-FedAvg's answer for one site, as a rank, with what the site needs to weigh it."""

    rank: Annotated[float, Field(ge=0, le=1)]
    noise_error: _Spread  # standard error of the coverage, from the noise
    weights: tuple[_Spread, ...]  # the share of the total weight that one row of each group has


class Quantiles(Value):
    kind: Literal["quantiles"] = "quantiles"
    scale: RankScale
    sites: dict[Name, Quantile]


class Outcome(Value):
    """`release` is None where the protocol found that each site does best alone."""

    task: Task
    settings: Settings
    release: (
        Annotated[ScoreTable | Quantiles | LabelTotals | LearntShape, Field(discriminator="kind")]
        | None
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        release, groups = self.release, self.task.cells
        if isinstance(release, ScoreTable):
            edges = edges_by_cell(self.task, release.edges)
            if [len(row) for row in release.counts] != [edges.shape[1] + 1] * groups:
                raise ValueError("the table needs a count for each group and bin")
            knots = np.pad(edges, ((0, 0), (1, 1)), constant_values=((0, 0), self.task.bounds))
            if (np.diff(self.task.to_axis(knots)) <= 0).any():
                raise ValueError("the table's edges must lie apart, inside the score range")
            shapes = [len(row) for row in release.expected], len(release.doubt)
            if shapes not in (([], 0), ([edges.shape[1]] * groups, groups)):
                raise ValueError("the table needs an expected share for each group and edge")
            shared = edges.reshape(-1, self.task.groups, edges.shape[1])
            apart = release.expected or (shared != shared[:, :1]).any()
            if apart and not self.settings.class_conditional:
                raise ValueError("classes that share a threshold must share their edges")
        if isinstance(release, Quantiles) and any(
            len(quantile.weights) != groups for quantile in release.sites.values()
        ):
            raise ValueError("each site needs a weight for every group")
        if isinstance(release, LabelTotals | LearntShape) and not (
            self.settings.adapt and release.suits(self.task)
        ):
            raise ValueError("the release does not suit the task and its settings")
        return self
