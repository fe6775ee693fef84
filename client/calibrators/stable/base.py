"""The handling of input that all the interval estimators here share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError
from ....common.validation import Floats, as_matrix, check_fraction
from .learner import training_rows

__all__: list[str] = []


class IntervalEstimator(BaseEstimator):
    """Checks arrays, and matches a data frame's columns by name."""

    alpha: float
    guarantee_: str

    def _training_rows(self, X: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        check_fraction(self.alpha, "alpha")
        features, targets = training_rows(X, y)
        vars(self).pop("guarantee_", None)  # unfitted until this fit succeeds
        vars(self).pop("feature_names_in_", None)
        self.n_features_in_ = features.shape[1]
        if names := _column_names(X):
            self.feature_names_in_ = np.array(names, dtype=object)
        return features, targets

    def _test_rows(self, X: Any) -> Floats:
        check_is_fitted(self, "guarantee_")
        if hasattr(self, "feature_names_in_") and (names := _column_names(X)):
            if missing := [name for name in self.feature_names_in_ if name not in names]:
                raise InputError(f"X lacks the column {missing[0]!r}, which the fit had")
            X = X[list(self.feature_names_in_)]
        return as_matrix(X, "X", columns=self.n_features_in_)


def around(centres: Floats, radii: Floats | float) -> Floats:
    """Return (rows, 2) intervals."""
    return np.column_stack([centres - radii, centres + radii])


def _column_names(X: Any) -> list[str]:
    names = list(getattr(X, "columns", ()))
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if usable else []
