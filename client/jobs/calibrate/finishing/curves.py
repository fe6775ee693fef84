"""Step 1 of docs/finishing.md: each class's share of scores above each edge, at the other sites."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from .....common.conformal.mixes import nonnegative_counts
from .....common.validation import Floats

__all__ = ["Curves", "class_curves", "posterior", "sampling_covariance"]


# How far a class may lie from the centre, in log odds.
SPREADS = np.array([0.5, 1.5, 4.5])
MARGIN = 1.6  # in their place, for a centre that a search foresaw: so many of its standard errors
REACH = 1.6  # the distance along the centre, in log odds, over which a deviation persists
CAUTION = 0.2  # the centre's part in a share that sizes an error, so that no error is zero


class Curves(NamedTuple):
    rows: Floats  # (classes,)
    centre: Floats  # (edges,) the curve that the classes were shrunk toward
    tails: Floats  # (classes, edges); noise may take it outside [0, 1]
    covariance: Floats  # (classes, edges, edges)
    shared: Floats  # (edges, edges) the covariance of the centre's noise, which all classes share

    @property
    def typical(self) -> Floats:
        """The tails, made fit to size an error by: falling, and inside (0, 1)."""
        tails = (1 - CAUTION) * self.tails.clip(0, 1) + CAUTION * self.centre
        return np.minimum.accumulate(tails, axis=1)

    @property
    def variance(self) -> Floats:
        return self.covariance.diagonal(axis1=1, axis2=2)

    def of_class(self, label: int) -> "Curves":
        one = slice(label, label + 1)
        return self._replace(
            rows=self.rows[one], tails=self.tails[one], covariance=self.covariance[one]
        )


def class_curves(
    counts: Floats, sigma: float, expected: Floats | None = None, doubt: float = 1.0
) -> Curves:
    """Shrink each class's noisy curve toward the `expected` one, or else the pooled one.

    No single count is clipped at zero, which would bias the tails upward.
    """
    classes, bins = counts.shape
    above = np.tri(bins, bins - 1, -1)  # does the bin lie above the edge?
    in_bins = nonnegative_counts(counts.sum(axis=0)) + 0.5
    centre = in_bins @ above / in_bins.sum() if expected is None else expected
    contrasts = above - centre
    noise = sigma**2 * contrasts.T @ contrasts

    rows = nonnegative_counts(counts.sum(axis=1))
    size = rows[:, None, None]
    excess = (counts @ contrasts)[..., None]  # on average, a class's rows times its deviation
    error = noise + (size + 1) * sampling_covariance(centre)

    apart, slope = np.abs(logit(centre)[:, None] - logit(centre)) / REACH, centre * (1 - centre)
    shape = np.outer(slope, slope) * (1 + apart) * np.exp(-apart)
    spreads = SPREADS if expected is None else np.array([MARGIN * doubt])
    priors = spreads[:, None, None, None] ** 2 * shape  # (spreads, 1, edges, edges)
    total = (size**2 + bins * sigma**2) * priors + error  # a class's size is noisy too
    inverse = np.linalg.inv(total)
    solved = inverse @ excess
    log_determinant = 2 * np.log(np.linalg.cholesky(total).diagonal(axis1=2, axis2=3)).sum(axis=2)
    misfit = (solved * excess).sum(axis=(2, 3)) + log_determinant
    chances = posterior(1, misfit)
    for _ in range(3):  # a spread is as likely for one class as it is common among the rest
        chances = posterior(1 + chances.sum(axis=1, keepdims=True) - chances, misfit)
    chances = chances[..., None, None]
    deviation = (chances * size * priors @ solved).sum(axis=0)[..., 0]
    covariance = (chances * (priors - size**2 * priors @ inverse @ priors)).sum(axis=0)
    shared = (expected is None) * classes * noise / in_bins.sum() ** 2
    return Curves(rows, centre, centre + deviation, covariance, shared)


def posterior(prior: Floats | float, misfit: Floats) -> Floats:
    """Return chances along the first axis, from the prior ones and −2 × the log likelihoods."""
    chances = prior * np.exp((misfit.min(axis=0) - misfit) / 2)
    return chances / chances.sum(axis=0)


def sampling_covariance(tails: Floats) -> Floats:
    """Return the covariance of one row's indicators of lying above each edge."""
    left, right = tails[..., :, None], tails[..., None, :]
    return np.minimum(left, right) - left * right
