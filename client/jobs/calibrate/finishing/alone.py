"""What the site's own rows give: split conformal, and the floor under any other threshold."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

from .....common.conformal.quantiles import conformal_rank
from .....common.conformal.rows import ScoredRows
from .....common.validation import Floats, Ints

__all__ = ["alpha_levels", "conformal_ranks", "floor_ranks", "order_statistics", "split_conformal"]

FLOOR_BINDS = 0.01  # how often the floor lies above the true quantile, and so costs anything
_LEVELS = np.array([*range(1, 10), *range(10, 300, 5), *range(300, 1000, 50)]) / 1000


def alpha_levels(asked: ArrayLike) -> Floats:
    """Return the levels that a calibration stores, with the run's own among them."""
    return np.union1d(_LEVELS, asked)


def order_statistics(ordered: Floats, ranks: ArrayLike) -> Floats:
    """Return the scores at these ranks, counted from 1: −∞ at rank 0, and ∞ past the last."""
    return np.concatenate([[-np.inf], ordered, [np.inf]]).take(np.asarray(ranks), mode="clip")


@lru_cache(maxsize=4096)
def conformal_ranks(rows: int, alphas: tuple[float, ...]) -> Ints:
    """Return split conformal's rank at each α."""
    return np.array([conformal_rank(rows, alpha) for alpha in alphas])


@lru_cache(maxsize=4096)
def floor_ranks(rows: int, alphas: tuple[float, ...]) -> Ints:
    """Return, at each α, the largest k with P(Binomial(rows, 1 − α) < k) ≤ FLOOR_BINDS."""
    return binom.ppf(FLOOR_BINDS * (1 + 1e-9), rows, 1 - np.array(alphas)).astype(np.int64)


def split_conformal(rows: ScoredRows, alphas: Floats, *, by_class: bool) -> Floats:
    """Return split conformal's thresholds: (alphas, 1), or (alphas, classes)."""
    samples = map(rows.of_group, range(len(rows.counts))) if by_class else [rows.ordered]
    return np.column_stack(
        [order_statistics(s, conformal_ranks(len(s), tuple(alphas))) for s in samples]
    )
