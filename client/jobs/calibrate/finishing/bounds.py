"""Thresholds whose coverage holds with probability 1 − β. The proof is in docs/guarantees.md."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv
from scipy.stats import binom

from .....common.conformal.rows import ScoredRows
from .....common.messages.outcome import ScoreTable
from .....common.messages.settings import Settings
from .....common.queries.counts import edges_by_cell
from .....common.validation import Floats
from ..dataset import ScoreDataset
from .alone import order_statistics
from .label_mix import known_counts, label_mix

__all__ = ["certify", "federated_bound", "own_bound", "rows_needed"]

OWN_SHARE = 0.8  # of β, for the bound from the site's own rows
_CONTRADICTED = "The label counts contradict this site's own labels, and lower no threshold."


def certify(
    table: ScoreTable | None, settings: Settings, dataset: ScoreDataset
) -> tuple[Floats, float, tuple[str, ...]]:
    """Return the thresholds (levels, strata), the share that the own rows gave, and notes.

    Each group takes an equal part of β, and so does each class in it. The claim thus holds for
    all strata at once, each at any one of the levels.
    """
    task, by_class = dataset.task, settings.class_conditional
    groups = dataset.rows.split(task.cells // task.groups)
    alphas, beta = settings.levels(task).tolist(), settings.beta / len(groups)
    own_beta = beta if table is None else OWN_SHARE * beta
    own = np.hstack(
        [
            [own_bound(rows, alpha, own_beta, by_class=by_class) for alpha in alphas]
            for rows in groups
        ]
    )
    if table is None:
        return own, 1.0, ()
    edges = np.split(edges_by_cell(task, table.edges), len(groups))
    bounds, doubted = [], False
    for rows, own_edges, counts in zip(
        groups, edges, np.split(np.array(table.counts), len(groups)), strict=True
    ):
        part = table.model_copy(update={"edges": own_edges, "counts": counts})
        held = replace(dataset, rows=rows, unlabelled=None)
        mixes = [None if by_class else known_counts(held)]
        if not by_class and label_mix(held, known_counts(held)).notes:
            # Raising the threshold keeps the proof, whichever labels are right.
            mixes, doubted = [*mixes, rows.counts.astype(np.float64)], True
        each = [[federated_bound(part, mix, a, beta - own_beta) for a in alphas] for mix in mixes]
        bounds.append(np.max(each, axis=0))
    thresholds = np.minimum(own, np.hstack(bounds))
    return thresholds, float(np.mean(thresholds == own)), (_CONTRADICTED,) * doubted


def rows_needed(alpha: float, beta: float, *, alone: bool) -> int:
    """Return the fewest own rows whose largest score certifies α, in a stratum with this β."""
    return math.ceil(math.log(beta if alone else OWN_SHARE * beta) / math.log1p(-alpha))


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
    return np.where(certified, np.atleast_2d(table.edges)[: len(certified)], np.inf).min(axis=1)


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
