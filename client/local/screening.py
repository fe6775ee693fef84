"""Choosing the candidates whose target exceeds a threshold, at a set false discovery rate."""

import math
from dataclasses import replace

import numpy as np

from ...common.errors import InputError
from ...common.validation import check_fraction
from ..calibrators import ScreeningResult, StableConformal, benjamini_hochberg
from ..calibrators.stable.learner import generator
from ..calibrators.stable.scaling import choose_pilot
from .calibrator import fitting_rows
from .centring import Centring, halves
from .encoding import Encoder
from .rows import Rows

__all__ = ["screen"]


def screen(
    calibrator: str, rows: Rows, candidates: Rows, threshold: float, fdr: float, *, seed: int = 0
) -> ScreeningResult:
    """The stable calibrator needs no split. The other two rank candidates by their centres."""
    if calibrator == "online":
        raise InputError("screening needs exchangeable rows; use stable, conditional or band")
    if not math.isfinite(threshold):
        raise InputError(f"the threshold must be a finite number, not {threshold}")
    fdr, rows = check_fraction(fdr, "fdr"), fitting_rows(rows).shuffled(seed)
    method = _without_split if calibrator == "stable" else _by_centres
    result = method(rows, candidates, threshold, fdr)
    return replace(result, guarantee="approximate") if rows.related else result


def _without_split(rows: Rows, candidates: Rows, threshold: float, fdr: float) -> ScreeningResult:
    pilot = choose_pilot(len(rows), generator(0))  # the rows that the model will not score
    encoder = Encoder.learn(rows.take(pilot), outputs=not rows.has_features)
    model = StableConformal(random_state=0).fit(encoder(rows), rows.targets)
    return model.screen(encoder(candidates), threshold, fdr)


def _by_centres(rows: Rows, candidates: Rows, threshold: float, fdr: float) -> ScreeningResult:
    """Jin and Candès's cfBH: count the rows at or below the threshold that looked as promising."""
    if rows.predictions is None or candidates.predictions is None:
        learning, rows = halves(rows)
        centring = Centring.learn(learning)[0]
        known, new = centring(rows)[1], centring(candidates)[1]
    else:
        known, new = rows.predictions, np.nan_to_num(candidates.predictions, nan=-np.inf)
    nulls = np.sort(known[rows.targets <= threshold])
    p_values = (1 + len(nulls) - np.searchsorted(nulls, new)) / (len(rows) + 1)
    return ScreeningResult(benjamini_hochberg(p_values, fdr), p_values, fdr, "cfBH", "exact")
