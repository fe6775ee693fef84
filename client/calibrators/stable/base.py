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
        """Fit the learner and score the rows. No separate calibration rows are needed.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features. A frame, a sparse matrix or NaN reaches a user's own learner as it
            is, unless `standardize` is on.
        y : array-like of shape (rows,)
            The targets.

        Returns
        -------
        Self
            The calibrated estimator.

        Examples
        --------
        >>> import numpy as np
        >>> from fedcp.client.calibrators import StableConformal
        >>> StableConformal().fit(np.arange(20), np.arange(20)).guarantee_
        'exact'
        """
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
        """Select the candidates whose target exceeds `threshold`.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The candidates' features.
        threshold : float or array-like
            One for all, or with the residual score one for each.
        fdr : float
            The false discovery rate.
        score : str
            "clipped" compares a candidate only with rows at or below the threshold, and "residual"
            uses y − f(x).
        correction : str
            "bh" (Benjamini–Hochberg), or "by" (Benjamini–Yekutieli), which allows any dependence
            and selects fewer.

        Returns
        -------
        ScreeningResult
            The selection, the p-values and the guarantee.

        Examples
        --------
        >>> import numpy as np
        >>> from fedcp.client.calibrators import StableConformal
        >>> x = np.linspace(0, 1, 200)
        >>> StableConformal().fit(x, x).screen([0.1, 0.9], threshold=0.5).selected
        array([False,  True])
        """
        features, fdr = self._rows(X), check_fraction(fdr, "fdr")
        thresholds = check_thresholds(threshold, score, features.shape[0])
        p_values = self._p_values(features, thresholds, score)
        selected = benjamini_hochberg(p_values, fdr, correction=correction)
        return ScreeningResult(selected, p_values, fdr, *self._screening_terms(correction))

    def _screening_terms(self, correction: str) -> tuple[str, str]:
        """Return the method's name, and how its FDR bound holds."""
        return "cfBH", "exact"
