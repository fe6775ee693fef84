"""Public thresholds, and what to expect of them, from a calibration's released table.

A site's own threshold depends on its exact rows, so no later answer may be computed with it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....common.conformal.inputs import class_position
from ....common.conformal.mixes import nonnegative_counts
from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.messages.outcome import ScoreTable
from ....common.messages.settings import Settings
from ....common.queries.counts import edges_by_cell
from ....common.validation import Floats

__all__ = ["Baseline", "PublicStratum", "baseline_of", "noise_in_excess"]

_BEYOND_EVERY_SCORE = 1e300


@dataclass(frozen=True)
class PublicStratum:
    """The cases that one column of a site's table covers: all, or a group's, or a class's."""

    name: str
    alpha: float
    watched: bool  # of a cut-off, only the positive class is
    task: Task
    edges: Floats
    counts: Floats  # (labels, bins), noisy
    sigma: float

    @cached_property
    def tails(self) -> Floats:
        """The share of the scores above each edge."""
        counts = nonnegative_counts(self.counts.sum(axis=0)) + 0.5
        return 1 - np.cumsum(counts)[:-1] / counts.sum()

    def threshold(self, alpha: float) -> float:
        """Return the score that about `alpha` of the calibration's rows lay above."""
        if not 0 < alpha < 1:
            return _BEYOND_EVERY_SCORE * (1 if alpha <= 0 else -1)
        low, high = self.task.bounds
        knots = self.task.to_axis([high, *self.edges[::-1], low])
        return float(self.task.from_axis(np.interp(alpha, [0, *self.tails[::-1], 1], knots)))

    @cached_property
    def anchor(self) -> int:
        """The edge nearest to α. The alarm counts there, since no interpolation blurs its rate."""
        return int(np.abs(np.log(self.tails / self.alpha)).argmin())

    @property
    def rate(self) -> float:
        """The share of misses at the anchor, when calibrating."""
        return float(self.tails[self.anchor])

    @property
    def rate_variance(self) -> float:
        """From sampling, and from the noise in each cell of the table."""
        rows, rate, (labels, bins) = max(self.counts.sum(), 1), self.rate, self.counts.shape
        noise = noise_in_excess(self.sigma, rate, labels * (bins - 1 - self.anchor), labels * bins)
        return (rows * rate * (1 - rate) + noise) / rows**2


def noise_in_excess(sigma: float, rate: float, missed: int, cells: int) -> float:
    """Return the variance of misses − rate · rows, where `missed` of the noisy cells are misses."""
    return sigma**2 * (missed * (1 - rate) ** 2 + (cells - missed) * rate**2)


@dataclass(frozen=True)
class Baseline:
    task: Task
    settings: Settings
    strata: tuple[PublicStratum, ...]

    @property
    def measure(self) -> str:
        return "sensitivity" if self.settings.positive else "coverage"


def baseline_of(report: Mapping[str, Any]) -> Baseline:
    """Read a calibration's report, or refuse one that cannot be monitored."""
    task, settings = Task.checked(**report["task"]), Settings.checked(**report["settings"])
    if "table" not in report or settings.adapt or settings.guarantee != "approximate":
        raise InputError(
            "monitoring across sites needs a calibration that released a table for every α: the "
            "method auto or histogram, with two or more sites, and neither --adapt nor a "
            "high-probability guarantee. One site can watch any calibration with fedcp evaluate"
        )
    table = ScoreTable.checked(**report["table"])
    names, alphas = task.case_groups or ("all",), np.array([settings.alpha])
    if settings.class_conditional:
        names, alphas = task.cell_names, settings.alphas_for(task)
    counts = np.reshape(table.counts, (len(names), task.cells // len(names), -1))
    edges = edges_by_cell(task, table.edges)[:: counts.shape[1]]
    positive = settings.positive and class_position(settings.positive, task.classes, "positive")
    strata = tuple(
        PublicStratum(
            name,
            float(alphas[at % len(alphas)]),
            positive in (None, at % len(alphas)),
            task,
            edges[at],
            counts[at],
            table.sigma,
        )
        for at, name in enumerate(names)
    )
    return Baseline(task, settings, strata)
