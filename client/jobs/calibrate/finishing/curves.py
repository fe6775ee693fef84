"""What the other sites' noisy table says about each class's share of scores above each edge."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from .....common.conformal.mixes import nonnegative_counts
from .....common.validation import Floats

__all__ = ["ClassTails", "class_tails", "sampling_covariance", "shift_covariance", "tidy"]

_SPREADS = np.array([0.5, 1.5, 4.5])  # of classes around the pooled curve, in log odds
_SPREAD_COUNTS = np.array([1.0, 2.0, 1.0])  # how common each is expected to be, as so many classes
_REACH = 4.0  # the distance, in log odds of the pooled tail, over which a deviation persists


@dataclass(frozen=True)
class ClassTails:
    pooled: Floats  # (edges,) the share of all rows above each edge
    tails: Floats  # (classes, edges); unbiased rather than tidy, so it may stray outside [0, 1]
    covariance: Floats  # (classes, edges, edges)
    rows: Floats  # (classes,)
    leaning: Floats  # (classes, edges) how far each estimate rests on `pooled`, 0 to 1
    pooled_covariance: Floats  # (edges, edges) from the noise


def class_tails(counts: Floats, sigma: float) -> ClassTails:
    """Shrink each class's noisy tail shares toward the pooled ones, by empirical Bayes.

    The prior is a mixture of Gaussians of several spreads, since a few classes often lie far from
    the rest. Counts are never clipped at zero, which would bias the tails upward.
    """
    bins = counts.shape[1]
    above = np.tril(np.ones((bins, bins - 1)), -1)  # (bins, edges): does the bin lie above?
    pooled_counts = nonnegative_counts(counts.sum(axis=0)) + 0.5
    pooled = pooled_counts @ above / pooled_counts.sum()
    rows, rows_variance = class_sizes(counts.sum(axis=1), sigma * np.sqrt(bins))
    size = rows[:, None, None]
    # What a class's total has too much is noise, in each of its bins alike. Left in, it would give
    # most weight to the classes whose tails the noise has raised.
    counts = counts - (counts.sum(axis=1) - rows)[:, None] / bins
    excess = counts @ (above - pooled)  # on average, a class's rows times its deviation

    priors = _SPREADS[:, None, None, None] ** 2 * shift_covariance(pooled, pooled)
    tails = np.broadcast_to(pooled, excess.shape)
    for _ in range(2):  # the errors' size depends on the tails, so estimate twice
        typical = tidy(tails, pooled)
        contrasts = above - typical[:, None, :]
        noise = sigma**2 * contrasts.transpose(0, 2, 1) @ contrasts
        error = noise + (size + 1) * (sampling_covariance(typical) + 1e-12 * np.eye(bins - 1))
        total = (size**2 + rows_variance[:, None, None]) * priors + error
        inverse = np.linalg.inv(total)
        solved = inverse @ excess[..., None]
        misfit = (solved[..., 0] * excess).sum(axis=-1) + np.linalg.slogdet(total)[1]
        chances = _spread_chances(misfit)[..., None, None]
        means = size * priors @ solved
        mean = (chances * means).sum(axis=0)
        tails = pooled + mean[..., 0]
    apart = (means - mean) @ (means - mean).transpose(0, 1, 3, 2)
    covariance = (chances * (priors - size**2 * priors @ inverse @ priors + apart)).sum(axis=0)
    leaning = np.einsum("kjj->kj", covariance) / np.einsum("skjj->kj", chances * priors)
    contrasts = (above - pooled) / pooled_counts.sum()
    pooled_covariance = len(rows) * sigma**2 * contrasts.T @ contrasts
    tails = _recentred(tails, covariance, rows, pooled)
    return ClassTails(pooled, tails, covariance, rows, leaning.clip(0, 1), pooled_covariance)


def _recentred(tails: Floats, covariance: Floats, rows: Floats, pooled: Floats) -> Floats:
    """Make the classes average to the pooled curve again, moving the least certain ones most.

    Where one class holds most of the tail, shrinking raises the many and spares the one.
    """
    give = rows[:, None] * np.einsum("kjj->kj", covariance)
    return tails - give * (rows @ (tails - pooled)) / np.maximum(rows @ give, 1e-300)


def class_sizes(noisy: Floats, error: float) -> tuple[Floats, Floats]:
    """Return the posterior mean and variance of each class's rows, under the best gamma prior."""
    if error == 0:
        return np.maximum(noisy, 0), np.zeros(len(noisy))
    low, high = np.maximum(noisy - 4 * error, 0), np.maximum(noisy, 0) + 4 * error
    cuts = np.linspace(low, high, 17)
    sizes = (cuts[1:] + cuts[:-1]) / 2
    shapes = np.array([0.3, 1, 3, 10])[:, None, None]
    mean = max(noisy.mean(), error / np.sqrt(len(noisy)))
    masses = np.maximum(np.diff(gammainc(shapes, shapes * cuts / mean), axis=1), 1e-15)
    misfit = ((sizes - noisy) / error) ** 2
    joint = masses * np.exp((misfit.min(axis=0) - misfit) / 2)
    best = joint[np.log(joint.sum(axis=1)).sum(axis=1).argmax()]
    best /= best.sum(axis=0)
    rows = (best * sizes).sum(axis=0)
    return rows, (best * (sizes - rows) ** 2).sum(axis=0)


def _spread_chances(misfit: Floats) -> Floats:
    """Return each class's chance of each spread, learning by EM how common the spreads are."""
    likelihood = np.exp((misfit.min(axis=0) - misfit) / 2)
    shares = _SPREAD_COUNTS
    for _ in range(8):
        chances = shares[:, None] * likelihood
        chances /= chances.sum(axis=0)
        shares = _SPREAD_COUNTS + chances.sum(axis=1)
    return chances


def tidy(tails: Floats, pooled: Floats) -> Floats:
    """Return tail shares fit to size an error by: inside (0, 1), falling, and a little pooled."""
    return np.minimum.accumulate(0.8 * np.clip(tails, 0, 1) + 0.2 * pooled, axis=-1)


def sampling_covariance(tails: Floats) -> Floats:
    """Return the covariance of one row's indicators of lying above each edge."""
    left, right = tails[..., :, None], tails[..., None, :]
    return np.minimum(left, right) - left * right


def shift_covariance(tails: Floats, pooled: Floats) -> Floats:
    """Return the covariance of tail shares under a smooth shift of one unit in log odds."""
    log_odds = np.log(pooled / (1 - pooled))
    distance = np.sqrt(3) * np.abs(log_odds[:, None] - log_odds) / _REACH
    slope = tails * (1 - tails)
    return slope[..., :, None] * slope[..., None, :] * (1 + distance) * np.exp(-distance)
