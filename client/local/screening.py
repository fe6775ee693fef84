"""Choosing the candidates whose target exceeds a threshold, at a set false discovery rate."""

import math

import numpy as np

from ...common.conformal.calibrators import EXCHANGEABLE, either
from ...common.errors import InputError
from ...common.validation import Floats, check_fraction
from ..calibrators import ScreeningResult, benjamini_hochberg
from .calibrator import fitting_rows
from .centring import Centring, halves
from .methods import Stable
from .rows import Rows

__all__ = ["screen"]


def screen(
    calibrator: str, rows: Rows, candidates: Rows, threshold: float, fdr: float, *, seed: int = 0
) -> ScreeningResult:
    """The stable calibrator uses its bound. The other two rank candidates by their centres."""
    if calibrator == "online":
        raise InputError(f"screening needs exchangeable rows; use {either(EXCHANGEABLE)}")
    if not math.isfinite(threshold):
        raise InputError(f"the threshold must be a finite number, not {threshold}")
    fdr, rows = check_fraction(fdr, "fdr"), fitting_rows(rows).shuffled(seed)
    if calibrator == "stable":
        # The p-values share one fit, and Benjamini–Hochberg is not proved for that dependence.
        p_values = Stable.fit(rows, fdr).p_values(Stable.split(rows)[1], candidates, threshold)
        method, exact = "LOO-cfBH", False
    else:
        p_values, method, exact = _by_centres(rows, candidates, threshold), "cfBH", not rows.related
    selected = benjamini_hochberg(p_values, fdr)
    return ScreeningResult(selected, p_values, fdr, method, "exact" if exact else "approximate")


def _by_centres(rows: Rows, candidates: Rows, threshold: float) -> Floats:
    """Jin and Candès's cfBH: count the rows at or below the threshold that looked as promising."""
    if rows.predictions is None or candidates.predictions is None:
        learning, rows = halves(rows)
        centring = Centring.learn(learning)[0]
        known, new = centring(rows)[1], centring(candidates)[1]
    else:
        known, new = rows.predictions, np.nan_to_num(candidates.predictions, nan=-np.inf)
    nulls = np.sort(known[rows.targets <= threshold])
    return (1 + len(nulls) - np.searchsorted(nulls, new)) / (len(rows) + 1)
