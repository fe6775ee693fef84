"""Methods to compare against. Except for `local`, they see exact rows and give no privacy."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.special import bdtr, betainc

from ..client.calibration import Calibration
from ..client.jobs.calibrate.dataset import ScoreDataset
from ..client.jobs.calibrate.finishing.alone import order_statistics, split_conformal
from ..client.jobs.calibrate.finishing.finish import finish
from ..client.jobs.calibrate.finishing.label_mix import known_counts
from ..common.conformal.mixes import shift_weights
from ..common.conformal.quantiles import conformal_rank, weighted_quantile
from ..common.conformal.rows import ScoredRows
from ..common.conformal.task import Task
from ..common.messages.outcome import Outcome
from ..common.messages.settings import Settings

__all__ = ["baseline", "quantile_of_quantiles_ranks"]

_PROMISES = {
    "pooled": ("heuristic", "Coverage is 1 − α over all sites' cases together, not at each site."),
    "weighted": ("approximate", "If sites differ in their label mix only, coverage is near 1 − α."),
    "fcp": ("heuristic", "Coverage is at least 1 − α for a mixture of the sites, not at each."),
    "fedcp-qq": ("heuristic", "Coverage is at least 1 − α only if all sites' cases are alike."),
}


def baseline(
    datasets: Mapping[str, ScoreDataset], task: Task, settings: Settings
) -> dict[str, Calibration]:
    """Return each site's calibration by the baseline that `settings.method` names."""
    if settings.method == "local":
        outcome = Outcome(task=task, settings=settings, release=None)
        return {name: finish(outcome, name, held) for name, held in datasets.items()}
    guarantee, statement = _PROMISES[settings.method]
    calibrations, alphas = {}, settings.levels(task)
    for (name, dataset), thresholds in zip(
        datasets.items(), _thresholds(list(datasets.values()), task, settings), strict=True
    ):
        calibration = Calibration(
            task=task,
            alpha=settings.alpha,
            alphas=alphas,
            table=np.reshape(thresholds, (len(alphas), -1)),
            method=settings.method,
            guarantee=guarantee,
            statement=statement,
            stays_at_site=True,
            site=name,
            notes=("A baseline with no privacy: it uses every site's exact rows.",),
        )
        calibrations[name] = dataset.labelled(calibration, settings)
    return calibrations


def _thresholds(sites: list[ScoreDataset], task: Task, settings: Settings) -> list:
    alpha, rows = settings.alpha, [site.rows for site in sites]
    if settings.method == "fedcp-qq":  # Humbert, Le Bars, Bellet and Arlot, 2023
        ranks, chosen = quantile_of_quantiles_ranks(tuple(len(r) for r in rows), alpha)
        quantiles = [order_statistics(r.ordered, [k])[0] for r, k in zip(rows, ranks, strict=True)]
        return [order_statistics(np.sort(quantiles), [chosen])] * len(sites)
    scores, groups = (
        np.concatenate(c) for c in zip(*((r.scores, r.groups) for r in rows), strict=True)
    )
    pool = ScoredRows(scores, groups, task.cells)
    if settings.method == "pooled":
        alphas, by_class = settings.levels(task), settings.class_conditional
        parts = pool.split(task.cells // task.groups)
        table = np.hstack([split_conformal(part, alphas, by_class=by_class) for part in parts])
        return [table] * len(sites)
    if settings.method == "fcp":  # Lu, Yu, Karimireddy, Jordan and Raskar, 2023
        rank = conformal_rank(len(pool), alpha, extra=len(sites))
        return [order_statistics(pool.ordered, [rank])] * len(sites)
    order = np.argsort(scores)  # sorted once, so that each site's own sort has nothing to do
    scores, groups = scores[order], groups[order]
    weights = [shift_weights(known_counts(site), pool.counts.astype(np.float64)) for site in sites]
    return [
        weighted_quantile(scores, w[groups], alpha, test_weight=w.max(), warn=False)
        for w in weights
    ]


@lru_cache(maxsize=32)
def quantile_of_quantiles_ranks(sizes: tuple[int, ...], alpha: float) -> tuple[list[int], int]:
    """Return each site's rank, and the server's rank among the sites' quantiles.

    The pair has the least mean coverage of 1 − α or more, for identically distributed sites.
    Sites of unequal size each take their own conformal rank.
    """
    n, sites = np.array(sizes), len(sizes)
    levels = (np.arange(4000) + 0.5) / 4000
    if len(set(sizes)) > 1 or not sizes[0]:
        ranks = [conformal_rank(size, alpha) for size in sizes]
        below = np.zeros((sites + 1, len(levels)))  # P(exactly j quantiles lie below each level)
        below[0] = 1
        for size, rank in zip(n, ranks, strict=True):
            chance = betainc(rank, size - rank + 1, levels) if rank <= size else 0.0
            below[1:], below[0] = (
                below[1:] * (1 - chance) + below[:-1] * chance,
                below[0] * (1 - chance),
            )
        coverage = np.cumsum(below, axis=0).mean(axis=1)
        return ranks, int(np.searchsorted(coverage, 1 - alpha)) + 1
    size, best = sizes[0], (np.inf, sizes[0] + 1, 1)
    reach = 3 * np.sqrt(size * alpha * (1 - alpha)) + 3
    nearby = np.linspace((1 - alpha) * size - reach, (1 - alpha) * size + reach, 64)
    for rank in np.unique(nearby.round().clip(1, size).astype(int)).tolist():
        chance = betainc(rank, size - rank + 1, levels)
        low, high = 1, sites + 1  # the least k whose coverage suffices, by bisection
        while low < high:
            k = (low + high) // 2
            coverage = bdtr(k - 1, sites, chance).mean()
            if coverage >= 1 - alpha - 1e-9:
                high, best = k, min(best, (coverage, rank, k))
            else:
                low = k + 1
    return [best[1]] * sites, best[2]
