"""Finding where the scores lie, from pooled histograms."""

from dataclasses import dataclass

import numpy as np

from ....common.conformal.mixes import nonnegative_counts
from ....common.conformal.ranks import RankScale
from ....common.conformal.task import Task
from ....common.queries import ScoreHistogram
from ....common.validation import Floats
from ...federation import Federation

__all__ = ["PooledScores", "edges_at", "fixed_edges", "pooled_histogram", "zoom"]

_ZOOM_RANKS = np.array([0.005, *np.arange(1, 20) / 20, 0.98, 0.997])
_CROWDED = 0.25  # a bin with this share of the rows hides too much of the shape


@dataclass(frozen=True)
class PooledScores:
    scale: RankScale
    rows: float  # noisy
    rows_error: float

    def crowded(self, alpha: float) -> bool:
        """Whether one bin near the 1 − α quantile holds clearly too many rows to interpolate."""
        ranks = np.array(self.scale.ranks)
        near = (ranks[1:] > 1 - 2 * alpha) & (ranks[:-1] < 1 - alpha / 2)
        return bool(np.diff(ranks)[near].max() > _CROWDED + self.rows_error / self.rows)


def fixed_edges(task: Task, bins: int = 22) -> tuple[float, ...]:
    """Return bin edges that need no data: densest at even odds, or even in a residual's log."""
    if task.is_regression:
        low, high = task.to_axis(task.bounds)
        axis = np.linspace(low, high, bins)[1:]
        axis[-1] -= 1e-6  # so that the last bin holds the scores past the range, and no others
    else:
        axis = 3 * np.sinh(np.linspace(-2.5, 2.5, bins - 1))
    return _distinct_edges(task, axis)


def edges_at(task: Task, scale: RankScale, ranks: Floats) -> tuple[float, ...]:
    """Return bin edges at the given pooled ranks."""
    return _distinct_edges(task, np.interp(ranks, scale.ranks, scale.knots))


def _distinct_edges(task: Task, axis: Floats) -> tuple[float, ...]:
    edges = np.unique(task.from_axis(axis))
    positions, (low, high) = task.to_axis(edges), task.to_axis(task.bounds)
    apart = (np.diff(positions, prepend=low) > 1e-9) & (positions < high - 1e-9)
    return tuple(edges[apart].tolist()) or (float(task.from_axis((low + high) / 2)),)


def pooled_histogram(
    federation: Federation, task: Task, edges: tuple[float, ...], rho: float
) -> PooledScores:
    noisy = federation.total(ScoreHistogram(task=task, edges=edges), rho)
    counts = nonnegative_counts(noisy.values)
    cumulative = np.cumsum(counts + 1e-6 * counts.sum())  # no flat piece, so it can be inverted
    low, high = task.bounds
    scale = RankScale(
        knots=tuple(task.to_axis([low, *edges, high]).tolist()),
        ranks=(0.0, *(cumulative / cumulative[-1]).tolist()),
    )
    return PooledScores(scale, float(counts.sum()), noisy.sigma * len(counts) ** 0.5)


def zoom(federation: Federation, task: Task, pooled: PooledScores, rho: float) -> PooledScores:
    """Count again, in bins that the last histogram says are equally full."""
    return pooled_histogram(federation, task, edges_at(task, pooled.scale, _ZOOM_RANKS), rho)
