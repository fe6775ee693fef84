"""The working level: online gradient descent on the pinball loss, on the pooled rank scale.

This is the scalar quantile tracker of `client.calibrators`, with a period as its batch and noisy
counts for its gradient: α ← α − step · (misses − target · rows).
"""

import math
from collections.abc import Sequence

import numpy as np

from ....common.validation import Floats
from .baseline import Baseline, noise_in_excess
from .counting import BINS, TRACKED, Counts

__all__ = ["long_run", "next_alphas"]

_GAIN = 0.4  # the share of a period's excess of misses that the next period's level makes up
_JITTER = 0.15  # the most that chance may move the level in a period, as a share of α


def next_alphas(baseline: Baseline, past: Sequence[Counts]) -> list[float]:
    """Return each stratum's level for the period after these."""
    targets = np.array([stratum.alpha for stratum in baseline.strata])
    if not past:
        return targets.tolist()
    last, watched = past[-1], np.array([stratum.watched for stratum in baseline.strata])
    excess = last.misses(TRACKED) - targets * last.rows()
    return (last.alphas - watched * _steps(targets, past) * excess).tolist()


def _steps(targets: Floats, past: Sequence[Counts]) -> Floats:
    """Steps never grow, which the long-run bound needs. They are small where rows are few."""
    rows = np.maximum(np.max([counts.rows() for counts in past], axis=0), 1)
    sigma = max(counts.sigma for counts in past)
    chance = np.sqrt(rows * targets * (1 - targets) + 2 * sigma**2)
    return np.minimum(_GAIN / rows, _JITTER * targets / chance)


def long_run(baseline: Baseline, past: Sequence[Counts]) -> dict[str, float] | None:
    """Bound how far the tracked thresholds' share of misses, over all periods, is from its target.

    A period's noisy excess is the fall of the level over the step. Summing by parts, all periods'
    is at most the levels' range over the last step, whatever the data. The noise adds a Gaussian.
    """
    watched = np.flatnonzero([stratum.watched for stratum in baseline.strata])
    targets = np.array([stratum.alpha for stratum in baseline.strata])
    rows = sum(counts.rows()[watched].sum() for counts in past)
    if rows < 1:
        return None
    levels = [*(counts.alphas for counts in past), next_alphas(baseline, past)]
    tracking = (np.ptp(levels, axis=0) / _steps(targets, past))[watched].sum()
    variance = sum(
        noise_in_excess(counts.sigma, targets[at], counts.above(TRACKED)[at], BINS)
        for counts in past
        for at in watched
    )
    return {"tracking": float(tracking / rows), "noise": float(1.96 * math.sqrt(variance) / rows)}
