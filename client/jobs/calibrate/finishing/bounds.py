"""Thresholds whose coverage holds with probability 1 − β. The proof is in docs/guarantees.md."""

import math

import numpy as np
from scipy.special import betaincinv
from scipy.stats import binom

from .....common.conformal.rows import ScoredRows
from .....common.messages.outcome import ScoreTable
from .....common.validation import Floats
from .alone import order_statistics

__all__ = ["OWN_SHARE", "federated_bound", "own_bound"]

OWN_SHARE = 0.8  # of β, for the bound from the site's own rows


def own_bound(rows: ScoredRows, alpha: float, beta: float, *, by_class: bool) -> Floats:
    """Return the binomial tolerance limit of the own scores: one, or one for each class."""
    samples = list(map(rows.of_group, range(len(rows.counts)))) if by_class else [rows.ordered]
    # The k-th score undercovers only if k or more scores fall below the true quantile.
    ranks = binom.isf(beta / len(samples), [len(scores) for scores in samples], 1 - alpha) + 1
    return np.concatenate(
        [order_statistics(s, [int(rank)]) for s, rank in zip(samples, ranks, strict=True)]
    )


def federated_bound(
    table: ScoreTable, label_counts: Floats | None, alpha: float, beta: float
) -> Floats:
    """Return the lowest edge that the table certifies: for a site with these label counts, or,
    given None, for each class."""
    events = 2 if label_counts is None else 3
    upper = _tail_bounds(np.array(table.counts), table.sigma, beta / events)
    if label_counts is None:
        certified = upper < alpha
    else:
        worst, labels = upper.max(axis=0), label_counts.sum()
        certified = worst < alpha
        if labels:
            margin = np.sqrt(2 * alpha * worst * math.log(events / beta) / labels)
            certified |= label_counts @ upper / labels + margin < alpha
        certified = certified[None]
    return np.where(certified, np.array(table.edges), np.inf).min(axis=1)


def _tail_bounds(counts: Floats, sigma: float, beta: float) -> Floats:
    """Bound each class's share above each edge: β for the noise, and β for the sampling."""
    classes, bins = counts.shape
    width = sigma * math.sqrt(2 * math.log(2 * classes * (bins - 1) / beta))
    cells_below = np.arange(1, bins)
    most_above = np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1] + width * np.sqrt(bins - cells_below)
    fewest_below = np.cumsum(counts[:, :-1], axis=1) - width * np.sqrt(cells_below)
    above, below = np.floor(np.maximum(most_above, 0)), np.ceil(fewest_below)
    # Clopper and Pearson's bound, which rises with the count above and falls with the count below.
    return np.where(below >= 1, betaincinv(above + 1, np.maximum(below, 1), 1 - beta / classes), 1)
