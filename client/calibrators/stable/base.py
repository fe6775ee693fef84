"""The handling of input that all the interval estimators here share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.conformal.quantiles import conformal_rank, warn_too_few_rows
from ....common.validation import Floats, as_matrix, check_fraction
from ..inputs import column_names, fitted_columns, keep_names, training_rows
from .screening import ScreeningResult, benjamini_hochberg, check_thresholds

__all__: list[str] = []


class IntervalEstimator(BaseEstimator):
    """Checks arrays, and matches a data frame's columns by name."""

    alpha: float
    guarantee_: str

    def _training_rows(self, X: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        check_fraction(self.alpha, "alpha")
        features, targets = training_rows(X, y)
        self.__dict__.pop("guarantee_", None)  # unfitted until this fit succeeds
        self.n_features_in_ = features.shape[1]
        keep_names(self, column_names(X))
        return features, targets

    def _test_rows(self, X: Any) -> Floats:
        check_is_fitted(self, "guarantee_")
        return as_matrix(fitted_columns(self, X), "X", columns=self.n_features_in_)

    def _too_few(self, rows: int) -> bool:
        """Say, with a warning, whether these scores leave every interval infinite."""
        if too_few := conformal_rank(rows, self.alpha) > rows:
            warn_too_few_rows(rows, self.alpha)
        return too_few


class Screening(IntervalEstimator):
    """Gives `screen` to an estimator that has `_p_values`."""

    _p_values: Any

    def screen(
        self,
        X: ArrayLike,
        threshold: ArrayLike,
        fdr: float = 0.1,
        *,
        score: str = "clipped",
        correction: str = "bh",
    ) -> ScreeningResult:
        """Select the candidates whose target exceeds `threshold`."""
        features, fdr = self._test_rows(X), check_fraction(fdr, "fdr")
        p_values = self._p_values(
            features, check_thresholds(threshold, score, len(features)), score
        )
        selected = benjamini_hochberg(p_values, fdr, correction=correction)
        return ScreeningResult(selected, p_values, fdr, *self._screening_terms(correction))

    def _screening_terms(self, correction: str) -> tuple[str, str]:
        """Return the method's name, and how its FDR bound holds."""
        return "cfBH", "exact"


def around(centres: Floats, radii: Floats | float) -> Floats:
    """Return (rows, 2) intervals."""
    return np.column_stack([centres - radii, centres + radii])
