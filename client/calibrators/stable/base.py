"""The handling of input that all the interval estimators here share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.validation import Floats, as_matrix, check_fraction
from ..inputs import by_name, column_names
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
        self.__dict__.pop("feature_names_in_", None)
        self.n_features_in_ = features.shape[1]
        if names := column_names(X):
            self.feature_names_in_ = np.array(names, dtype=object)
        return features, targets

    def _test_rows(self, X: Any) -> Floats:
        check_is_fitted(self, "guarantee_")
        X = by_name(X, getattr(self, "feature_names_in_", None), "X")
        return as_matrix(X, "X", columns=self.n_features_in_)


def around(centres: Floats, radii: Floats | float) -> Floats:
    """Return (rows, 2) intervals."""
    return np.column_stack([centres - radii, centres + radii])
