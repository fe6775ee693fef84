"""The two ways to choose 1 + δ from the scores (y − m(x))² / v(x) of held-out rows."""

import math
from numbers import Real
from typing import Any

import numpy as np

from ....common.conformal.quantiles import conformal_quantile, conformal_rank
from ....common.errors import InputError
from ....common.validation import Floats

__all__ = ["CALIBRATIONS", "calibrate", "check_delta"]

CALIBRATIONS = ("split", "dyadic")


def calibrate(
    scores: Floats, alpha: float, method: str, max_delta: float | None
) -> tuple[float, str]:
    """Return 1 + δ, and the guarantee that it carries."""
    threshold = conformal_quantile(scores, alpha)
    if method == "split" or math.isinf(threshold):
        return threshold, "exact"
    # The search stops only at or above the score of this rank. Where that is at least split
    # conformal's rank, its band contains split conformal's whatever the data.
    rank = len(scores) - math.floor(0.75 * alpha * len(scores) * (1 + 1e-13))
    guarantee = "exact" if rank >= conformal_rank(len(scores), alpha) else "approximate"
    return _dyadic_search(np.sort(scores)[rank - 1], scores, max_delta), guarantee


def check_delta(value: Any, name: str) -> float | None:
    """Return `value` if it is None, or a finite number that leaves 1 + δ at zero or more."""
    if value is None:
        return None
    if not isinstance(value, Real) or not -1 <= float(value) < np.inf:
        raise InputError(f"{name} must be a finite number, −1 or more, not {value!r}")
    return float(value)


def _dyadic_search(needed: float, scores: Floats, max_delta: float | None) -> float:
    """Liang's Algorithm 1: from δ = −1, go halfway to Δ until at most ¾α of the rows are missed.

    That happens once 1 + δ reaches `needed`. By default Δ is the least that covers every row.
    """
    ceiling = float(scores.max()) if max_delta is None else 1 + max_delta
    if needed > ceiling:
        raise InputError(
            f"max_delta = {max_delta:g} is too small: these rows need at least {needed - 1:.4g}"
        )
    threshold = 0.0
    while threshold < needed:
        halfway = (threshold + ceiling) / 2
        threshold = halfway if halfway > threshold else ceiling
    return threshold
