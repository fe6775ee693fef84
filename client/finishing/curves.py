"""What the other sites' noisy table says about each class's share of scores above each edge."""

from dataclasses import dataclass

import numpy as np

from ...common.conformal.mixes import nonnegative_counts
from ...common.validation import Floats

__all__ = ["ClassTails", "class_tails", "sampling_covariance", "shift_covariance", "tidy"]

_SPREADS = np.array([0.5, 0.8, 1.3, 2.0, 3.5])  # of classes around the pooled curve, in log odds
_REACH = 4.0  # the distance, in log odds of the pooled tail, over which a deviation persists


@dataclass(frozen=True)
class ClassTails:
    pooled: Floats  # (edges,) the share of all rows above each edge
    tails: Floats  # (classes, edges); unbiased rather than tidy, so it may stray outside [0, 1]
    covariance: Floats  # (classes, edges, edges)
    rows: Floats  # (classes,)


def class_tails(counts: Floats, sigma: float) -> ClassTails:
    """Shrink each class's noisy tail shares toward the pooled ones, by empirical Bayes.

    The prior is Gaussian, with the spread that explains the table best. Counts are never clipped
    at zero, which would bias the tails upward.
    """
    bins = counts.shape[1]
    above = np.tril(np.ones((bins, bins - 1)), -1)  # (bins, edges): does the bin lie above?
    pooled_counts = nonnegative_counts(counts.sum(axis=0)) + 0.5
    pooled = pooled_counts @ above / pooled_counts.sum()
    rows = np.maximum(counts.sum(axis=1), max(2 * sigma * np.sqrt(bins), 1))
    deviation = counts @ (above - pooled) / rows[:, None]
    # A class with hardly any rows adds no signal to its deviation, only noise.
    signal = (nonnegative_counts(counts.sum(axis=1)) / rows).clip(0, 1)[:, None, None]
    signal = np.where(counts.sum(axis=1)[:, None, None] >= rows[:, None, None], 1.0, signal)

    shape = shift_covariance(pooled, pooled)
    tails = np.broadcast_to(pooled, deviation.shape)
    priors = _SPREADS[:, None, None, None] ** 2 * shape
    for _ in range(2):  # the errors' size depends on the tails, so estimate twice
        typical = tidy(tails, pooled)
        contrasts = above - typical[:, None, :]
        noise = sigma**2 * contrasts.transpose(0, 2, 1) @ contrasts / rows[:, None, None] ** 2
        error = (
            noise + sampling_covariance(typical) / rows[:, None, None] + 1e-14 * np.eye(bins - 1)
        )
        total = signal**2 * priors + error
        solved = np.linalg.solve(total, deviation[..., None])[..., 0]
        misfit = (solved * deviation).sum(axis=(1, 2)) + np.linalg.slogdet(total)[1].sum(axis=1)
        best = int(misfit.argmin())
        prior = priors[best]
        tails = pooled + (signal * prior @ solved[best, :, :, None])[..., 0]
    covariance = prior - signal**2 * prior @ np.linalg.solve(total[best], prior)
    return ClassTails(pooled, tails, covariance, signal[:, 0, 0] * rows)


def tidy(tails: Floats, pooled: Floats) -> Floats:
    """Return tail shares fit to size an error by: inside (0, 1), falling, and a little pooled."""
    return np.minimum.accumulate(0.8 * np.clip(tails, 0, 1) + 0.2 * pooled, axis=-1)


def sampling_covariance(tails: Floats) -> Floats:
    """Return the covariance of one row's indicators of lying above each edge."""
    left, right = tails[..., :, None], tails[..., None, :]
    return np.minimum(left, right) - left * right


def shift_covariance(tails: Floats, pooled: Floats, *, reach: float = _REACH) -> Floats:
    """Return the covariance of tail shares under a smooth shift of one unit in log odds."""
    log_odds = np.log(pooled / (1 - pooled))
    distance = np.sqrt(3) * np.abs(log_odds[:, None] - log_odds) / reach
    slope = tails * (1 - tails)
    return slope[..., :, None] * slope[..., None, :] * (1 + distance) * np.exp(-distance)
