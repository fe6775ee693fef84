"""The label × score table: one release from which every site derives every threshold."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from ....common.conformal.task import Task
from ....common.messages.outcome import ScoreTable
from ....common.messages.settings import Settings
from ....common.queries import ScoreHistogram
from ....common.validation import Floats
from ...federation import Federation
from .scale import PooledScores, edges_at, fixed_edges, pooled_histogram
from .search import SEARCH_ROUNDS, Search

__all__ = ["PLACING_SHARE", "histogram", "placed_table", "stratum_alphas"]

PLACING_SHARE = 0.1  # of the budget, for a pooled histogram that places the bins
_SEARCH_SHARE = 0.5  # of what is then left, for finding each stratum's quantile
_PLACED_BINS, _FIXED_BINS = 8, 32


def histogram(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[ScoreTable, dict[str, Any]]:
    """Release the table on fixed bins (one round), or on bins placed near the quantiles."""
    federation.expect(settings.rounds or 2)
    if settings.rounds == 1:
        edges, how = fixed_edges(task, settings.bins or _FIXED_BINS), "fixed"
        table = _release(federation, task, rho, edges=edges)
    else:
        pooled = pooled_histogram(federation, task, fixed_edges(task), PLACING_SHARE * rho)
        bins, left = settings.bins or _PLACED_BINS, (1 - PLACING_SHARE) * rho
        table, how = placed_table(federation, task, settings, pooled, bins, left)
    summary = f"A label × score table with {len(table.counts[0])} bins, {how}."
    return table, {"protocol": "histogram", "summary": summary}


def stratum_alphas(task: Task, settings: Settings) -> Floats:
    """Return the α of each stratum: the rows that share a threshold."""
    alphas = settings.alphas_for(task) if settings.class_conditional else [settings.alpha]
    return np.tile(alphas, task.cells // task.groups)


def placed_table(
    federation: Federation,
    task: Task,
    settings: Settings,
    pooled: PooledScores,
    bins: int,
    rho: float,
) -> tuple[ScoreTable, str]:
    """Spend `rho` on a table with bins near each stratum's quantile; say how they were placed."""
    alphas = stratum_alphas(task, settings)
    if len(alphas) == 1 or settings.rounds:
        tails = _tails(settings.alpha, bins, wider=settings.class_conditional)
        edges = edges_at(task, pooled.scale, 1 - tails)
        return _release(federation, task, rho, edges=edges), "placed by the pooled scores"
    federation.expect(SEARCH_ROUNDS + 1)
    search = Search(task, pooled, alphas)
    for _ in range(SEARCH_ROUNDS):
        search.count(federation, _SEARCH_SHARE * rho / SEARCH_ROUNDS)
    placed = search.place(np.array([_tails(alpha, bins, last=-1.2) for alpha in alphas]))
    if not settings.class_conditional:  # the classes of a group lean on one another instead
        placed = {"edges": placed["edges"]}
    table = _release(federation, task, (1 - _SEARCH_SHARE) * rho, **placed)
    return table, f"placed for each class or group by {SEARCH_ROUNDS} rounds of search"


def _tails(alpha: float, bins: int, wider: bool = False, last: float = -0.8) -> Floats:
    """Return the share of scores to leave above each edge.

    Sites' thresholds scatter around the quantile, and those of classes that share edges `wider`,
    so the edges are densest there, on the log-odds scale. They reach further into the body of the
    scores, where the shift check has most rows to work with. A small stratum needs its `last` edge
    far out: past it only the own rows count, and they may be too few for a finite threshold.
    """
    reach = 1.5 + 0.4 * np.log2(bins / 4) + wider
    even = np.linspace(1, last, bins - 1)
    return expit(logit(alpha) + reach * np.sinh(1.2 * even) / np.sinh(1.2))


def _release(federation: Federation, task: Task, rho: float, **placed: Any) -> ScoreTable:
    query = ScoreHistogram.checked(task=task, edges=placed["edges"], by_group=True)
    noisy = federation.total(query, rho)
    counts = tuple(map(tuple, noisy.values.reshape(task.cells, -1).tolist()))
    return ScoreTable(counts=counts, sigma=noisy.sigma, sites=noisy.sites, **placed)
