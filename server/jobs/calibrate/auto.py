"""The default method: choose the protocol as it goes, from private releases only.

Every choice is post-processing of earlier rounds, and the shares always add to at most 1.
"""

import math
from typing import Any

import numpy as np

from ....common.conformal.task import Task
from ....common.limits import MAX_ANSWER_LENGTH
from ....common.messages.outcome import ScoreTable
from ....common.messages.settings import Settings
from ...federation import Federation
from .histogram import PLACING_SHARE, placed_table
from .scale import fixed_edges, pooled_histogram, zoom

__all__ = ["auto"]

_MOST_HISTOGRAMS = 4


def auto(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[ScoreTable | None, dict[str, Any]]:
    """Return the table, or None where there is nobody to learn from, and the choices made."""
    if len(federation.sites) == 1:
        return None, {"protocol": "local", "summary": "One site only: it calibrates alone, free."}
    federation.expect(2)
    share = PLACING_SHARE
    pooled = pooled_histogram(federation, task, fixed_edges(task), share * rho)
    histograms, spent = 1, share

    # Where the rows dwarf the noise, a sharper look at the scale is nearly free.
    plenty = pooled.rows > 500 * pooled.rows_error
    while histograms < _MOST_HISTOGRAMS and (
        pooled.crowded(settings.alpha) or (plenty and histograms == 1)
    ):
        federation.expect(2)
        pooled = zoom(federation, task, pooled, share * rho)
        histograms, spent = histograms + 1, spent + share

    table_rho = (1 - spent) * rho
    sigma = federation.total_sigma(table_rho) * task.rows_per_person
    bins = settings.bins or _bins(settings.alpha * pooled.rows / task.cells, sigma)
    bins = min(bins, MAX_ANSWER_LENGTH // task.cells)
    table, how = placed_table(federation, task, settings, pooled, bins, table_rho)
    return table, {
        "protocol": "histogram",
        "summary": f"Chosen automatically: {histograms} pooled histogram(s) on {spent:.0%} of the "
        f"budget gave a noisy count of {pooled.rows:,.0f} rows; a label × score table with "
        f"{len(table.counts[0])} bins, {how}, took the rest.",
    }


def _bins(tail_rows: float, sigma: float) -> int:
    """More bins cut the error of interpolating and add noise to each tail count. They are added
    while that noise stays near the sampling error of a class's `tail_rows`."""
    noise_to_sampling = max(sigma**2, 1) / max(tail_rows, 1)
    return int(np.clip(round(6 - 1.5 * math.log2(noise_to_sampling)), 5, 24))
