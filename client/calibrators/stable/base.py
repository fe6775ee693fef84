"""The handling of input that all the interval estimators here share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.validation import Floats, as_matrix, check_fraction
from ..inputs import column_names, fitted_columns, keep_names
from .learner import training_rows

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


def around(centres: Floats, radii: Floats | float) -> Floats:
    """Return (rows, 2) intervals."""
    return np.column_stack([centres - radii, centres + radii])
