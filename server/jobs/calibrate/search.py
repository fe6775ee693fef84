"""A noisy search for each stratum's quantile, so that each gets bins of its own.

A stratum is the rows that share a threshold: a class, a declared group, or a class in a group.
The log odds of its share above a point are taken to fall along a line on the task's axis. Each
round counts its rows in three bins, placed by the lines that are still likely. Few bins keep the
noise of a tail count low. The model only places edges: the table counts whatever lies there.
"""

from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax

from ....common.conformal.task import Task
from ....common.queries import ScoreHistogram
from ....common.validation import Floats
from ...federation import Federation
from .scale import PooledScores

__all__ = ["SEARCH_ROUNDS", "Search"]

SEARCH_ROUNDS = 3
_PROBES = np.array([1.5, 0.0])  # where a round counts: log odds of the tail, less those of α
_MISFIT = 0.4  # how far a true curve may lie from its line, in log odds
# The lines, beside the pooled one: how far off their top tenth starts, and how much flatter.
_OFFSETS, _WIDTHS = map(
    np.ravel, np.meshgrid(np.sinh(np.linspace(-3.5, 3.5, 121)), 2 ** np.linspace(-3, 2, 8))
)
# Most strata are like the pool, and a rare class can lie far away: a Cauchy law and a lognormal.
_OFFSET_SCALE, _WIDTH_SCALE = 2.0, 0.7
_LOG_PRIOR = (
    np.log(np.hypot(1, _OFFSETS))  # the grid's spacing
    - np.log(_OFFSET_SCALE**2 + _OFFSETS**2)
    - (np.log(_WIDTHS) / _WIDTH_SCALE) ** 2 / 2
)


class Search:
    """What the rounds so far say about each stratum, whose α is in `alphas`."""

    def __init__(self, task: Task, pooled: PooledScores, alphas: Floats) -> None:
        self.task, self.alphas = task, alphas
        # The pooled line passes through the median and the 85th percentile, which noise spares.
        median, high = np.interp([0.5, 0.85], pooled.scale.ranks, pooled.scale.knots)
        bottom, top = task.to_axis(task.bounds)
        self._width = max((high - median) / logit(0.85), (top - bottom) / 1000)
        self._level = logit(0.1)
        self._centre = median - self._width * self._level
        points = self._centre + self._width * np.sinh(np.linspace(-4.5, 4.5, 241))
        self._points = points.clip(bottom, top)
        self._tails = self._lines(self._points)
        self._rounds: list[tuple[Floats, Floats, float]] = []

    def count(self, federation: Federation, rho: float) -> None:
        """Ask one round, at a cost of `rho`."""
        edges = self.place(expit(logit(self.alphas)[:, None] + _PROBES))["edges"]
        noisy = federation.total(ScoreHistogram.checked(task=self.task, edges=edges), rho)
        counts = noisy.values.reshape(len(edges), -1)
        self._rounds.append((self.task.to_axis(edges), counts, noisy.sigma))

    def place(self, tails: Floats) -> dict[str, Any]:
        """Return each stratum's edges with these falling shares above them, as a table's fields."""
        edges, expected, doubt = [], [], []
        for stratum, wanted in enumerate(tails):
            chances = self._chances(stratum)
            positions = np.interp(-wanted, -(chances @ self._tails), self._points)
            positions = self._apart(positions)
            shares = self._lines(positions)
            mean = (chances @ shares).clip(1e-6, 1 - 1e-6)
            errors = np.sqrt(chances @ (shares - mean) ** 2) / (mean * (1 - mean))
            edges.append(self.task.from_axis(positions).tolist())
            expected.append(mean.tolist())
            doubt.append(float(np.hypot(_MISFIT, np.interp(-self.alphas[stratum], -mean, errors))))
        return {"edges": edges, "expected": expected, "doubt": doubt}

    def _lines(self, positions: Floats) -> Floats:
        """Return each line's share of scores above each position: (lines, positions)."""
        offsets = (positions - self._centre) / self._width
        return expit(self._level + (_OFFSETS[:, None] - offsets) / _WIDTHS[:, None])

    def _chances(self, stratum: int) -> Floats:
        """Return each line's posterior chance. A count errs by noise, sampling and misfit."""
        totals = [counts[stratum].sum() for _, counts, _ in self._rounds]
        rows, log_chances = max(sum(totals) / max(len(totals), 1), 1), _LOG_PRIOR
        for positions, counts, sigma in self._rounds:
            shares = -np.diff(self._lines(positions[stratum]), prepend=1, append=0)
            spread = rows * shares * (1 - shares)
            variance = 1 + sigma**2 + spread + (_MISFIT * spread) ** 2
            misfit = (counts[stratum] - rows * shares) ** 2 / variance + np.log(variance)
            log_chances = log_chances - misfit.sum(axis=1) / 2
        return softmax(log_chances)

    def _apart(self, positions: Floats) -> Floats:
        """Keep the edges inside the score range, and a hair apart."""
        bottom, top = self.task.to_axis(self.task.bounds)
        hairs = 5e-5 * (top - bottom) * np.arange(1, len(positions) + 1)
        return np.minimum(positions + hairs, top - hairs[::-1])
