"""What stable conformal prediction asks of a learner, and what the built-in ones share."""

import copy
from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, as_matrix, as_vector
from ..inputs import as_generator, column_names, fitted_columns, keep_names, training_rows
from ..saving import restore_fitted, settings_of

__all__ = ["StableLearner"]


@runtime_checkable
class StableLearner(Protocol):
    """A regressor that bounds how far one more training row can move its predictions.

    Fitted on n rows, it promises that fitting again with the row (z, y) added, whatever y is,
    moves the prediction at x by at most τ = sensitivity(x) · influence(z). The fit must treat its
    rows alike, so nothing may be tuned on them unless the bound allows for it.

    Three members are optional: `replacement_influence(X)`, the influence of changing the added
    row's y (by default twice `influence`); `refit(X, y)`, which returns a fitted copy for the
    training rows followed by one more; and `advice`, which says how to shrink the bound.
    """

    @property
    def guarantee(self) -> str:
        """How the bound holds: exact, with high probability, approximate or heuristic."""

    def fit(self, X: Floats, y: Floats) -> Any:
        """Fit in place."""

    def predict(self, X: Floats) -> Floats:
        """Return one prediction a row."""

    def sensitivity(self, X: Floats) -> Floats:
        """Return how strongly the prediction at each row follows the model's parameters."""

    def influence(self, X: Floats) -> Floats:
        """Return how far adding each row could move the model's parameters."""


class BuiltInLearner(RegressorMixin, BaseEstimator):
    """Input checks around `_prepare`, which fixes the settings, and `_train`, which fits."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit on all rows."""
        features, targets = training_rows(X, y)
        self._prepare(features)
        self._train(features, targets)
        self.n_rows_, self.n_features_in_ = features.shape
        keep_names(self, column_names(X))
        return self

    def refit(self, X: Floats, y: Floats) -> Self:
        """Return a copy fitted on the training rows and one more, with the same random draws."""
        other = copy.copy(self)
        other._train(as_floats(fitted_columns(self, X), "X"), as_floats(y, "y"))
        other.n_rows_ = len(X)
        return other

    def _prepare(self, features: Floats) -> None:
        raise NotImplementedError

    def _train(self, features: Floats, targets: Floats) -> None:
        raise NotImplementedError

    def _fitted(self) -> dict[str, Any]:
        """Return the attributes to save, each with its type or shape."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        fitted = {name: getattr(self, name) for name in self._fitted()}
        return {"settings": settings_of(self), "fitted": fitted}

    def _restore(self, fitted: Mapping[str, Any], rows: int, columns: int) -> None:
        self._prepare(np.zeros((1, columns)))  # checks the settings
        self.n_rows_, self.n_features_in_ = rows, columns
        restore_fitted(self, fitted, self._fitted())

    def _rows(self, X: ArrayLike) -> Floats:
        if not hasattr(self, "n_features_in_"):
            check_is_fitted(self, "n_features_in_")
        return as_matrix(fitted_columns(self, X), "X", columns=self.n_features_in_)


def fitted_copy(learner: Any, features: Floats, targets: Floats) -> Any:
    """Fit a fresh copy, and leave the user's learner as it is."""
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise InputError(f"learner must be an object with fit and predict, not {learner!r}")
    model = clone(learner, safe=False)
    model.fit(features, targets)
    return model


def predictions(model: Any, features: Floats) -> Floats:
    """Return a model's predictions, checked."""
    if len(features) == 0:
        return np.empty(0)
    return as_vector(model.predict(features), "the learner's prediction", rows=len(features))


def augmented_predictions(
    model: Any, features: Floats, targets: Floats, row: Floats, target: float
) -> Floats:
    """Fit again with (row, target) added, and predict all n + 1 rows."""
    features, targets = np.vstack([features, row]), np.append(targets, target)
    if callable(getattr(model, "refit", None)):  # scikit-learn's searches have a flag of this name
        return predictions(model.refit(features, targets), features)
    return predictions(fitted_copy(model, features, targets), features)


def shared_seed(random_state: Any) -> int:
    """Return the one seed that a fit and all its refits share."""
    return int(as_generator(random_state).randint(2**31 - 1))
