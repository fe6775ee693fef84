"""Two numbers that say most of how hard a case is: its centre, and its expected error.

A kernel weighs all columns alike, so among many it overlooks the few that the noise follows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...common.validation import Floats
from .mean import MeanModel

__all__ = ["Difficulty"]

_CLIP = 6.0  # standard deviations
_ERROR_WEIGHT = 3.0  # a third of the mean error counts as one standard deviation of the centres
_KEPT_ERRORS = 0.99  # the quantile at which errors are cut, so that no outlier steers their model


@dataclass(frozen=True)
class Difficulty:
    """Maps a case to its centre, its expected error and its features, on comparable scales."""

    level: float
    centre_factor: float
    feature_factor: float
    errors: MeanModel

    @classmethod
    def learn(cls, points: Floats, centres: Floats, residuals: Floats) -> Self:
        """Learn from rows that will not calibrate."""
        level, spread = float(centres.mean()), float(centres.std())
        centre_factor = 1 / spread if spread > 1e-13 * abs(level) else 0.0
        feature_factor = 1 / (float(points.var(axis=0).sum()) ** 0.5 or 1.0)
        errors = np.minimum(np.abs(residuals), np.quantile(np.abs(residuals), _KEPT_ERRORS))
        errors = _ERROR_WEIGHT * errors / (errors.mean() or 1.0)
        standard = _standard(centres, level, centre_factor)
        model, _ = MeanModel.fit(np.column_stack([standard, points]), errors)
        return cls(level, centre_factor, feature_factor, model)

    def __call__(self, points: Floats, centres: Floats) -> Floats:
        standard = _standard(centres, self.level, self.centre_factor)
        errors = self.errors(np.column_stack([standard, points]))
        return np.column_stack([standard, errors, self.feature_factor * points])


def _standard(centres: Floats, level: float, factor: float) -> Floats:
    with np.errstate(over="ignore"):
        return ((centres - level) * factor).clip(-_CLIP, _CLIP)
