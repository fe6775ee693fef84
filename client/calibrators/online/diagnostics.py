"""How well thresholds tracked their scores. Steps with a missing score are left out."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, check_count, check_fraction, check_positive
from ..inputs import as_series, as_stream
from ..kernels import pinball_loss

__all__ = [
    "as_thresholds",
    "check_decay",
    "lag_one_autocorrelation",
    "long_run_coverage_bound",
    "mean_pinball_loss",
    "running_coverage",
]


def as_thresholds(values: ArrayLike, scores: Floats, name: str = "thresholds") -> Floats:
    """Convert to one threshold for each score. A threshold may be infinite."""
    thresholds = as_series(values, name)
    if len(thresholds) != len(scores):
        raise InputError(f"{name} has {len(thresholds)} steps where scores has {len(scores)}")
    if np.isnan(thresholds).any():
        raise InputError(
            f"{name} holds nan at row {np.isnan(thresholds).argmax()} (counting from 0)"
        )
    return thresholds


def running_coverage(
    scores: ArrayLike, thresholds: ArrayLike, *, window: int | None = None
) -> Floats:
    """Return the share of covered steps so far.

    Parameters
    ----------
    scores : array-like of shape (steps,)
        The scores in order, with NaN for a missing one.
    thresholds : array-like of shape (steps,)
        The threshold issued before each score.
    window : int, optional
        Count only this many latest steps.

    Returns
    -------
    ndarray of shape (steps,)
        The coverage after each step, or NaN where there is no score to count.

    Examples
    --------
    >>> running_coverage([1, 3, float("nan"), 1], [2, 2, 2, 2]).round(2).tolist()
    [1.0, 0.5, 0.5, 0.67]
    """
    values = as_stream(scores)
    counts = np.cumsum([values <= as_thresholds(thresholds, values), ~np.isnan(values)], axis=1)
    if window is not None:
        window = check_count(window, "window")
        counts[:, window:] = counts[:, window:] - counts[:, :-window]
    return np.divide(counts[0], counts[1], out=np.full(len(values), math.nan), where=counts[1] > 0)


def mean_pinball_loss(scores: ArrayLike, thresholds: ArrayLike, alpha: float = 0.1) -> float:
    """Return the mean pinball loss at the quantile 1 − α. It is infinite if a threshold is.

    Parameters
    ----------
    scores : array-like of shape (steps,)
        The scores in order, with NaN for a missing one.
    thresholds : array-like of shape (steps,)
        The threshold issued before each score.
    alpha : float
        The share of misses allowed.

    Returns
    -------
    float
        The mean over the steps that have a score.

    Examples
    --------
    >>> mean_pinball_loss([3.0, 0.0], [2.0, 1.0], alpha=0.1)
    0.5
    """
    values, alpha = as_stream(scores), check_fraction(alpha, "alpha")
    losses = pinball_loss(values - as_thresholds(thresholds, values), alpha)[~np.isnan(values)]
    return float(losses.mean()) if len(losses) else math.nan


def lag_one_autocorrelation(scores: ArrayLike) -> float:
    """Return the correlation of successive scores, as a tracker sees them. NaN if constant.

    The larger it is, the more `LinearQuantileTracker` gains over a scalar tracker.

    Parameters
    ----------
    scores : array-like of shape (steps,)
        The scores in order, with NaN for a missing one.

    Returns
    -------
    float
        A value from −1 to 1.

    Examples
    --------
    >>> round(lag_one_autocorrelation([1, 2, 3, 4]), 2)
    0.25
    """
    values = as_stream(scores)
    values = values[~np.isnan(values)]
    if len(values) < 2 or np.ptp(values) == 0:
        return math.nan
    centred = (values - values.mean()) / np.ptp(values)
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def long_run_coverage_bound(
    steps: int,
    *,
    score_bound: float,
    learning_rate: float,
    predictor_bound: float = 0.0,
    bias: float = 1.0,
    decay: float = 0.0,
    batch_size: int = 1,
) -> float:
    """Return Theorem 4.1's bound on |coverage − (1 − α)| after T steps of Algorithm 1.

    The bias term must start within Ks + Kq, and moves at the rate η_b = learning_rate · bias² ·
    b^−decay. The bound is exact: it holds for every such sequence, however it is chosen.

    Parameters
    ----------
    steps : int
        T.
    score_bound : float
        Ks ≥ |score|.
    learning_rate, bias, decay : float
        The tracker's settings.
    predictor_bound : float
        Kq ≥ |threshold without its bias term|. A projection fixes it in advance.
    batch_size : int
        m.

    Returns
    -------
    float
        2m (Ks + Kq + η_1) / (T η_B) + (m − 1) / T, for B = ⌊T / m⌋ batches.

    Examples
    --------
    >>> long_run_coverage_bound(1000, score_bound=1.0, learning_rate=1.0)
    0.004
    """
    steps, batch_size = check_count(steps, "steps"), check_count(batch_size, "batch_size")
    reach = check_positive(score_bound, "score_bound", allow_zero=True)
    reach += check_positive(predictor_bound, "predictor_bound", allow_zero=True)
    first_rate = check_positive(learning_rate, "learning_rate") * check_positive(bias, "bias") ** 2
    last_rate = first_rate * max(steps // batch_size, 1) ** -check_decay(decay)
    return (2 * batch_size * (reach + first_rate) / last_rate + batch_size - 1) / steps


def check_decay(value: Any) -> float:
    """Return the exponent c of the learning rate η · t^−c."""
    if check_positive(value, "decay", allow_zero=True) > 1:
        raise InputError(f"decay must lie from 0 (a fixed rate) to 1, not {value!r}")
    return float(value)
