"""Thresholds from the site's own rows only."""

import numpy as np
from numpy.typing import ArrayLike

from .....common.conformal.quantiles import conformal_rank
from .....common.conformal.rows import ScoredRows
from .....common.validation import Floats

__all__ = ["alpha_levels", "order_statistics", "split_conformal"]

_LEVELS = np.array([*range(1, 10), *range(10, 300, 5), *range(300, 1000, 50)]) / 1000


def alpha_levels(asked: ArrayLike) -> Floats:
    """Return the levels that a calibration stores, with the run's own among them."""
    return np.union1d(_LEVELS, asked)


def order_statistics(ordered: Floats, ranks: list[int]) -> Floats:
    """Return the scores at these ranks, counted from 1; infinity past the last."""
    if not len(ordered):
        return np.full(len(ranks), np.inf)
    at = np.array(ranks)
    return np.where(at <= len(ordered), ordered[np.minimum(at, len(ordered)) - 1], np.inf)


def split_conformal(rows: ScoredRows, alphas: Floats, *, by_class: bool) -> Floats:
    """Return split conformal's thresholds: (alphas, 1), or (alphas, classes)."""
    samples = map(rows.of_group, range(len(rows.counts))) if by_class else [rows.ordered]
    return np.column_stack(
        [
            order_statistics(scores, [conformal_rank(len(scores), a) for a in alphas.tolist()])
            for scores in samples
        ]
    )
