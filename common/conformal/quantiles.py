"""Exact conformal quantiles, plain and weighted."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, TooFewRowsWarning
from ..validation import as_floats, as_vector, check_fraction, check_positive

__all__ = ["conformal_quantile", "conformal_rank", "warn_too_few_rows", "weighted_quantile"]

# Rounding in (n + 1)(1 − α) is near 1e-16 of the product; no α that a user means is this close.
_ROUNDING = 1e-13


def conformal_rank(rows: int, alpha: float, *, extra: int = 1) -> int:
    """Return ⌈(1 − α)(rows + extra)⌉, counted from 1. Above `rows`, no score is large enough.

    >>> conformal_rank(19, 0.1)
    18
    """
    return math.ceil((1 - check_fraction(alpha, "alpha")) * (rows + extra) * (1 - _ROUNDING))


def warn_too_few_rows(rows: int, alpha: float) -> None:
    """Say that the threshold is infinite, and how many rows a finite one needs."""
    needed = math.ceil((1 - _ROUNDING) / alpha) - 1
    warnings.warn(
        f"{rows} calibration rows are too few for a finite threshold at alpha = {alpha:g} "
        f"(it takes at least {needed}), so the threshold is infinite",
        TooFewRowsWarning,
        stacklevel=3,
    )


def conformal_quantile(scores: ArrayLike, alpha: float, *, warn: bool = True) -> float:
    """Return the split-conformal threshold, or infinity where the scores are too few.

    >>> conformal_quantile(range(1, 20), 0.1)
    18.0
    """
    values = as_floats(scores, "scores").reshape(-1)
    if np.isnan(values).any():
        raise InputError(f"scores holds nan at row {np.isnan(values).argmax()} (counting from 0)")
    rank = conformal_rank(len(values), alpha)
    if rank > len(values):
        if warn:
            warn_too_few_rows(len(values), alpha)
        return math.inf
    return float(np.partition(values, rank - 1)[rank - 1])


def weighted_quantile(
    scores: ArrayLike, weights: ArrayLike, alpha: float, *, test_weight: float, warn: bool = True
) -> float:
    """Return the 1 − α quantile of the weighted scores, with `test_weight` placed at infinity.

    >>> weighted_quantile([1, 2, 3], [1, 1, 7], 0.1, test_weight=1)
    3.0
    """
    values = as_vector(scores, "scores")
    masses = as_vector(weights, "weights", rows=len(values))
    if (masses < 0).any():
        raise InputError(f"weights is negative at row {masses.argmin()} (counting from 0)")
    test_weight = check_positive(test_weight, "test_weight", allow_zero=True)
    order = np.argsort(values)
    cumulative = np.cumsum(masses[order], dtype=np.longdouble)
    total = (cumulative[-1] if len(values) else 0) + test_weight
    needed = (1 - check_fraction(alpha, "alpha")) * total * (1 - _ROUNDING)
    position = int(np.searchsorted(cumulative, needed))
    if total > 0 and position < len(values):
        return float(values[order[position]])
    if warn:
        warnings.warn(
            f"the rows hold too little weight for a finite threshold at alpha = {alpha:g}, "
            "so the threshold is infinite",
            TooFewRowsWarning,
            stacklevel=2,
        )
    return math.inf
