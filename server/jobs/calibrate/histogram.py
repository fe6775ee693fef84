"""The label × score table: one release from which every site derives every threshold."""

from typing import Any

import numpy as np

from ....common.conformal.task import Task
from ....common.messages.outcome import ScoreTable
from ....common.messages.settings import Settings
from ....common.queries import ScoreHistogram
from ....common.validation import Floats
from ...federation import Federation
from .scale import edges_at, fixed_edges, pooled_histogram

__all__ = ["PLACING_SHARE", "histogram", "release_table", "table_ranks"]

PLACING_SHARE = 0.1  # of the budget, for a pooled histogram that places the bins
_PLACED_BINS, _FIXED_BINS = 8, 32


def histogram(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[ScoreTable, dict[str, Any]]:
    """Release the table on fixed bins (one round), or on bins placed near the quantile (two)."""
    federation.expect(settings.rounds or 2)
    if settings.rounds == 1:
        edges, how = fixed_edges(task, settings.bins or _FIXED_BINS), "fixed"
    else:
        pooled = pooled_histogram(federation, task, fixed_edges(task), PLACING_SHARE * rho)
        ranks = table_ranks(settings, settings.bins or _PLACED_BINS)
        edges, how = edges_at(task, pooled.scale, ranks), "placed by a pooled histogram"
        rho *= 1 - PLACING_SHARE
    summary = f"A label × score table with {len(edges) + 1} bins, {how}."
    return release_table(federation, task, edges, rho), {
        "protocol": "histogram",
        "summary": summary,
    }


def table_ranks(settings: Settings, bins: int) -> Floats:
    """Return the pooled ranks of the table's edges.

    Sites' thresholds scatter around the pooled quantile, and classes' thresholds more widely, so
    the edges are densest there, on the log-odds scale. They reach further into the body of the
    scores, where the shift check has most rows to work with.
    """
    reach = 1.5 + 0.4 * np.log2(bins / 4) + settings.class_conditional
    even = np.linspace(-0.8, 1, bins - 1)
    offsets = reach * np.sinh(1.2 * even) / np.sinh(1.2)
    odds = settings.alpha / (1 - settings.alpha) * np.exp(offsets)
    return 1 / (1 + odds[::-1])


def release_table(
    federation: Federation, task: Task, edges: tuple[float, ...], rho: float
) -> ScoreTable:
    noisy = federation.total(ScoreHistogram.checked(task=task, edges=edges, by_group=True), rho)
    counts = tuple(map(tuple, noisy.values.reshape(task.cells, -1).tolist()))
    return ScoreTable(edges=edges, counts=counts, sigma=noisy.sigma, sites=noisy.sites)
