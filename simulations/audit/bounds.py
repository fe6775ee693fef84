"""A lower confidence bound on ε, from a mechanism's answers on two neighbouring data sets.

(ε, δ)-privacy demands P(A) ≤ e^ε·Q(A) + δ for every event A, with the neighbours in either order.
So ε ≥ log((P(A) − δ) / Q(A)), and exact binomial intervals bound the right side from below.
The events come from pilot runs that are not counted. They share the risk, so the best may be taken.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from ...common.validation import Floats, Ints

__all__ = ["Evidence", "gather_evidence"]

_LEVELS = (0.01, 0.04, 0.08, 0.15, 0.3, 0.5, 0.7, 0.85, 0.92, 0.96, 0.99)


@dataclass(frozen=True)
class Evidence:
    """For each event: a lower bound on its chance under one neighbour, an upper under the other."""

    at_least: Floats
    at_most: Floats

    def epsilon(self, delta: float) -> float:
        """Return the bound. It holds for every δ at once."""
        return float(np.log(max(((self.at_least - delta) / self.at_most).max(), 1)))


def gather_evidence(
    first: Floats, second: Floats, hint: Floats, *, pilot: int, risk: float
) -> Evidence:
    """Return bounds that all hold, except with probability `risk`.

    `first` and `second` have a row for each independent run. An event is an answer's projection
    passing a threshold: along `hint`, which must not depend on the runs, or along the direction
    that best tells the first `pilot` runs apart. That one finds a sum that carries no noise.
    """
    directions = np.column_stack([hint, _discriminant(first[:pilot], second[:pilot])])
    projected = np.stack([first @ directions, second @ directions])
    thresholds = np.quantile(projected[:, :pilot], _LEVELS, axis=(0, 1))
    runs = len(first) - pilot
    above = (projected[:, pilot:, None, :] > thresholds).sum(axis=1).reshape(2, -1)
    counts = np.hstack([above, runs - above])
    # An upper bound is 1 less the lower bound of the complement, so it adds no risk.
    each = risk / counts.size
    return Evidence(_at_least(counts, runs, each), 1 - _at_least(runs - counts[::-1], runs, each))


def _discriminant(first: Floats, second: Floats) -> Floats:
    """Fisher's direction, from singular values.

    The scatter matrix would square them, and lose an exact count of 1 beside noise of millions.
    """
    centred = np.vstack([first - first.mean(axis=0), second - second.mean(axis=0)])
    _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
    spreads = np.maximum(spreads, 1e-12 * spreads.max() or 1.0)
    return axes.T @ (axes @ (second.mean(axis=0) - first.mean(axis=0)) / spreads**2)


def _at_least(counts: Ints, runs: int, risk: float) -> Floats:
    """Clopper and Pearson's one-sided bound."""
    return np.where(counts > 0, betaincinv(np.maximum(counts, 1), runs - counts + 1, risk), 0.0)
