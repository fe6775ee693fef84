"""The handling of input that all the interval estimators here share."""

from typing import Any, Self

from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_rank, warn_too_few_rows
from ....common.validation import check_fraction
from .screening import ScreeningResult, benjamini_hochberg, check_thresholds
from .tables import TakesRows, is_own

__all__: list[str] = []


class IntervalEstimator(TakesRows):
    """Gives `fit` to an estimator that has `_fit`."""

    learner: Any
    alpha: float
    guarantee_: str
    _fit: Any

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the learner and score the rows. No separate calibration rows are needed."""
        check_fraction(self.alpha, "alpha")
        return self._fit_rows(X, y, self._fit, as_given=self._passes_rows_on())

    def _passes_rows_on(self) -> bool:
        return is_own(self.learner)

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
        features, fdr = self._rows(X), check_fraction(fdr, "fdr")
        thresholds = check_thresholds(threshold, score, features.shape[0])
        p_values = self._p_values(features, thresholds, score)
        selected = benjamini_hochberg(p_values, fdr, correction=correction)
        return ScreeningResult(selected, p_values, fdr, *self._screening_terms(correction))

    def _screening_terms(self, correction: str) -> tuple[str, str]:
        """Return the method's name, and how its FDR bound holds."""
        return "cfBH", "exact"
