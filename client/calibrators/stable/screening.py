"""Conformal screening: choose the candidates whose target exceeds a threshold, at a set FDR."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Bools, Floats, as_floats, as_vector, check_choice, check_fraction
from .lines import count_lines_below

__all__ = ["ScreeningResult", "benjamini_hochberg"]

_ROUNDING = 1e-12  # conformal p-values are fractions that often equal their limit exactly


@dataclass(frozen=True)
class ScreeningResult:
    """What a screening found.

    Parameters
    ----------
    selected : ndarray of bool
        Whether each candidate was selected.
    p_values : ndarray
        Each candidate's conformal p-value.
    fdr : float
        The false discovery rate asked for.
    method, guarantee : str
        The method's name, and how that rate holds.

    Examples
    --------
    >>> ScreeningResult(np.array([True, False]), np.array([0.01, 0.5]), 0.1, "cfBH", "exact")
    ScreeningResult(selected=1 of 2, fdr=0.1, guarantee='exact')
    """

    selected: Bools
    p_values: Floats
    fdr: float
    method: str
    guarantee: str

    def __repr__(self) -> str:
        counts = f"selected={self.selected.sum()} of {len(self.selected)}"
        return f"ScreeningResult({counts}, fdr={self.fdr:g}, guarantee={self.guarantee!r})"


def benjamini_hochberg(p_values: ArrayLike, fdr: float, *, correction: str = "bh") -> Bools:
    """Choose the hypotheses to reject, at a false discovery rate.

    Parameters
    ----------
    p_values : array-like
        One for each hypothesis.
    fdr : float
        The rate.
    correction : str
        "bh", or "by" (Benjamini–Yekutieli), which allows any dependence.

    Returns
    -------
    ndarray of bool
        True for each rejection.

    Examples
    --------
    >>> benjamini_hochberg([0.05, 0.5], 0.1)
    array([ True, False])
    """
    values, level = as_vector(p_values, "p_values"), check_fraction(fdr, "fdr")
    if ((values < 0) | (values > 1)).any():
        raise InputError("p_values must lie from 0 to 1")
    ranks = np.arange(1, len(values) + 1)
    harmonic = (
        (1 / ranks).sum() if check_choice(correction, "correction", ("bh", "by")) == "by" else 1
    )
    ordered = np.sort(values)
    passing = ordered[ordered * len(values) * harmonic <= level * ranks * (1 + _ROUNDING)]
    return values <= passing.max(initial=-1.0)


def check_thresholds(threshold: ArrayLike, score: str, rows: int) -> Floats:
    """Return one threshold a candidate."""
    check_choice(score, "score", ("clipped", "residual"))
    values = as_floats(threshold, "threshold")
    values = as_vector(
        np.full(rows, values) if values.ndim == 0 else values, "threshold", rows=rows
    )
    if score == "clipped" and (values != values[:1]).any():
        raise InputError(
            'the clipped score takes one threshold for all candidates; use score="residual"'
        )
    return values


def stable_p_values(
    score: str,
    *,
    targets: Floats,
    fitted: Floats,
    sensitivities: Floats,
    thresholds: Floats,
    centres: Floats,
    test_sensitivities: Floats,
    influences: Floats,
) -> Floats:
    """Return (1 + #{i: Sᵢ − τᵢⱼ ≤ Sⱼ + τⱼⱼ}) / (n + 1) for each candidate j: equation 7.

    The residual score is y − f(x). The clipped score is M · 1{y > c} − f(x), in the limit of large
    M, where rows above the threshold never count. Ties count against the candidate; the paper's
    strict inequality would select everyone when all predictions are equal.
    """
    if score == "residual":
        scores, levels = targets - fitted, thresholds - centres
    else:
        null = targets <= thresholds.max(initial=-np.inf)
        scores, sensitivities, levels = -fitted[null], sensitivities[null], -centres
    bounded = np.isfinite(influences) & np.isfinite(test_sensitivities)
    counts = np.full(len(centres), len(scores))
    with np.errstate(over="ignore"):
        levels = levels[bounded] + test_sensitivities[bounded] * influences[bounded]
        counts[bounded] = count_lines_below(scores, sensitivities, -influences[bounded], levels)
    return (1 + counts) / (len(targets) + 1)
