"""An intercept that keeps the stability bound.

A free intercept has no strong convexity, so no bound. Here it is the weight of a constant
feature s, and is shrunk toward (or, in SGD, starts from) the interquartile mean of y instead of
zero. That centre is a symmetric function of the rows, and one more row can move it only within
a range that the n rows determine. Moving it by δ moves the anchor of the parameters by δ / s.
A proximal map and a convex gradient step are both non-expansive, so the fit moves no further.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.validation import Floats, as_floats, check_positive
from ..inputs import fitted_columns
from ..kernels import squared_norms
from ..saving import Bound
from .learner import BuiltInLearner

__all__: list[str] = []


class InterceptLearner(BuiltInLearner):
    """A Huber-loss model that is linear in its features, or in a kernel's."""

    guarantee = "exact"
    epsilon: float
    fit_intercept: bool
    intercept_scaling: float

    def sensitivity(self, X: ArrayLike) -> Floats:
        """Return ν, the length of each row with its constant feature.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the bound that belongs to the predicted row.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> HuberRidge(fit_intercept=False).fit([[1, 0]], [1]).sensitivity([[3, 4]])
        array([5.])
        """
        return np.sqrt(self._sum_rows(X, squared_norms) + self._constant**2)

    def predict(self, X: ArrayLike) -> Floats:
        """Return one prediction a row.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> HuberRidge(1e-6).fit([1, 2, 3], [2, 4, 6]).predict([4]).round(2)
        array([8.])
        """
        return self._sum_rows(X, lambda rows: rows @ self.coef_) + self.intercept_

    def _sum_rows(self, X: ArrayLike, total: Callable[[Floats], Floats]) -> Floats:
        """Return a sum over each row. A bad cell spoils its sum, so only then is X searched."""
        features = as_floats(fitted_columns(self, X), "X")
        if features.shape[1:] == (getattr(self, "n_features_in_", None),):
            with np.errstate(invalid="ignore", over="ignore"):
                sums = total(features)
            if np.isfinite(sums).all():
                return sums
        return total(self._rows(features))

    @property
    def _constant(self) -> float:
        return float(self.intercept_scaling) if self.fit_intercept else 0.0

    def _prepare(self, features: Floats) -> None:
        check_positive(self.epsilon, "epsilon")
        check_positive(self.intercept_scaling, "intercept_scaling")

    def _fitted(self) -> dict[str, Any]:
        return {"intercept_": float, "added_shift_": Bound, "replaced_shift_": Bound}

    def _centre(self, targets: Floats) -> float:
        """Return the centre, and record how far adding or replacing a row can move the anchor."""
        self.added_shift_ = self.replaced_shift_ = 0.0
        if not self.fit_intercept:
            return 0.0
        ordered = np.sort(targets)
        centre = _interquartile_mean(ordered)
        lowest = _interquartile_mean(np.concatenate([[-np.inf], ordered]))
        highest = _interquartile_mean(np.concatenate([ordered, [np.inf]]))
        self.added_shift_ = max(highest - centre, centre - lowest) / self._constant
        self.replaced_shift_ = (highest - lowest) / self._constant
        return centre

    def _design(self, features: Floats) -> Floats:
        if not self.fit_intercept:
            return features
        return np.column_stack([features, np.full(len(features), self._constant)])

    def _keep(self, weights: Floats, centre: float) -> None:
        self.coef_: Floats = weights[:-1] if self.fit_intercept else weights
        self.intercept_ = centre + self._constant * float(weights[-1])


def _interquartile_mean(ordered: Floats) -> float:
    rows = len(ordered)
    cut = min(-(-rows // 4), (rows - 1) // 2)
    return float(ordered[cut : rows - cut].mean())
