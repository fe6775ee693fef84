"""Lobato's test (JASA, 2001) of whether one tracker beats another on a dependent series."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import as_vector, check_choice, check_fraction
from ..inputs import as_stream
from ..kernels import pinball_loss
from .diagnostics import as_thresholds

__all__ = ["LobatoResult", "compare_trackers", "lobato_test"]


class LobatoResult(NamedTuple):
    """A one-sided test that a series has a positive mean."""

    mean: float
    statistic: float
    p_value: float
    guarantee: str = "approximate: the level is asymptotic, for a stationary, mixing series"


def lobato_test(series: ArrayLike) -> LobatoResult:
    """Test the null hypothesis that the mean of a stationary series is at most 0.

    The statistic is √n · mean / √s, where s is the sum of the squared partial sums of the centred
    series, over n². It needs no bandwidth, because the long-run variance cancels.

    Parameters
    ----------
    series : array-like of shape (steps,)
        Finite values, in order.

    Returns
    -------
    LobatoResult
        The `mean`, the `statistic` and the `p_value`.

    Examples
    --------
    >>> round(lobato_test([1, -1, 2, -2]).p_value, 2)
    0.5
    """
    values = as_vector(series, "series")
    if len(values) < 2:
        raise InputError(f"the test needs at least 2 steps, not {len(values)}")
    mean, extent = float(values.mean()), float(np.ptp(values))
    if extent == 0:
        statistic = math.copysign(math.inf, mean) if mean else 0.0
    else:
        partial_sums = np.cumsum((values - mean) / extent)
        statistic = len(values) ** 1.5 * mean / extent / float(np.linalg.norm(partial_sums))
    return LobatoResult(mean, statistic, upper_tail(statistic))


def compare_trackers(
    scores: ArrayLike,
    thresholds: ArrayLike,
    baseline: ArrayLike,
    alpha: float = 0.1,
    *,
    loss: str = "pinball",
    wins: bool = False,
) -> LobatoResult:
    """Test whether `thresholds` beat the `baseline` thresholds. A small p-value says they do.

    Parameters
    ----------
    scores : array-like of shape (steps,)
        The scores in order, with NaN for a missing one.
    thresholds : array-like of shape (steps,)
        The threshold issued before each score.
    baseline : array-like of shape (steps,)
        Another tracker's thresholds.
    alpha : float
        The share of misses allowed.
    loss : str
        "pinball", "absolute" or "size" (the threshold itself).
    wins : bool
        Test 1{the baseline's loss is larger} − ½, in place of the difference of the losses.

    Returns
    -------
    LobatoResult
        The `mean` gain, the `statistic` and the `p_value`.

    Examples
    --------
    >>> compare_trackers([1, 2, 3], [2, 3, 4], [9, 9, 9]).p_value < 0.05
    True
    """
    check_choice(loss, "loss", ("pinball", "absolute", "size"))
    values = as_stream(scores)
    both = [as_thresholds(thresholds, values), as_thresholds(baseline, values, "baseline")]
    values, losses = values[~np.isnan(values)], np.array(both)[:, ~np.isnan(values)]
    if loss == "pinball":
        losses = pinball_loss(values - losses, check_fraction(alpha, "alpha"))
    elif loss == "absolute":
        losses = np.abs(values - losses)
    if wins:
        return lobato_test((losses[1] > losses[0]) - 0.5)
    if np.isinf(losses).any():
        raise InputError(
            "an infinite threshold has no mean loss; leave out those steps, or pass wins=True"
        )
    return lobato_test(losses[1] - losses[0])


def upper_tail(statistic: float) -> float:
    """Return P(Z / √W > statistic), for a normal Z and an integrated squared Brownian bridge W.

    Craig's formula gives P(Z > x) = (1/π) ∫ exp(−x² / 2 sin²φ) dφ over (0, π/2) for x ≥ 0, and W
    has the Laplace transform E exp(−a² W / 2) = √(a / sinh a). So one integral replaces the
    paper's simulation.
    """
    from scipy.integrate import quad

    if statistic == 0 or math.isinf(statistic):
        return 0.5 if statistic == 0 else float(statistic < 0)

    def transform(angle: float) -> float:
        a = abs(statistic) / math.sin(angle)
        return math.sqrt(-2 * a / math.expm1(-2 * a)) * math.exp(-a / 2)

    tail = quad(transform, 0, math.pi / 2, epsabs=0, epsrel=1e-8, limit=200)[0] / math.pi
    return tail if statistic > 0 else 1 - tail
