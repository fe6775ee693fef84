"""One period's release: noisy counts of its rows, beside three public thresholds."""

from collections.abc import Sequence

import numpy as np

from ....common.queries import LabelCounts, ScoreHistogram
from ....common.validation import Floats, Ints
from ....common.values import Value
from ...federation import Federation
from .baseline import Baseline

__all__ = ["ANCHOR", "BINS", "FIXED", "TRACKED", "Counts", "count"]

# The thresholds: the table's edge nearest to α, the one for α, and the one for the working level.
ANCHOR, FIXED, TRACKED = range(3)
BINS = 4
_LABELS_SHARE = 0.2  # of the budget, where the histogram does not show the labels


class Counts(Value):
    """Each field but the two σ has a row for each stratum. It is all a later period needs."""

    alphas: tuple[float, ...]  # the working levels during the period
    bins: tuple[tuple[float, ...], ...]
    bins_above: tuple[tuple[int, ...], ...]  # for each threshold, how many of the bins lie above
    labels: tuple[float, ...]  # for each cell
    sigma: float
    labels_sigma: float

    def rows(self) -> Floats:
        return np.sum(self.bins, axis=1)

    def misses(self, threshold: int) -> Floats:
        return np.cumsum(np.fliplr(self.bins), axis=1)[
            np.arange(len(self.bins)), self.above(threshold) - 1
        ]

    def above(self, threshold: int) -> Ints:
        return np.array(self.bins_above)[:, threshold]


def count(
    federation: Federation, baseline: Baseline, period: str, alphas: Sequence[float], rho: float
) -> Counts:
    """Ask for the period's counts. Each row adds one to one bin, and one to its label."""
    task, by_class = baseline.task, baseline.settings.class_conditional
    thresholds = np.array(
        [
            (stratum.edges[stratum.anchor], *map(stratum.threshold, (stratum.alpha, alpha)))
            for stratum, alpha in zip(baseline.strata, alphas, strict=True)
        ]
    )
    edges = np.sort(thresholds, axis=1)
    for at in (1, 2):  # equal thresholds would be no edges
        edges[:, at] = np.maximum(edges[:, at], np.nextafter(edges[:, at - 1], np.inf))
    federation.expect(1 if by_class else 2)
    query = ScoreHistogram.checked(task=task, period=period, edges=edges.tolist())
    noisy = federation.total(query, rho if by_class else (1 - _LABELS_SHARE) * rho)
    bins = noisy.values.reshape(-1, BINS)
    labels, labels_sigma = bins.sum(axis=1), noisy.sigma * BINS**0.5
    if not by_class:
        apart = federation.total(LabelCounts(task=task, period=period), _LABELS_SHARE * rho)
        labels, labels_sigma = apart.values, apart.sigma
    return Counts.checked(
        alphas=alphas,
        bins=bins.tolist(),
        bins_above=(edges[:, None, :] >= thresholds[:, :, None]).sum(axis=2).tolist(),
        labels=labels.tolist(),
        sigma=noisy.sigma,
        labels_sigma=labels_sigma,
    )
