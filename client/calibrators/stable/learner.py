"""What stable conformal prediction asks of a learner, and what the built-in ones share."""

import copy
from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import RegressorMixin, clone

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, as_vector
from ..inputs import as_generator, fitted_columns
from ..saving import restore_fitted, settings_of
from .tables import Table, TakesRows, is_own, stacked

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

    Examples
    --------
    >>> from fedcp.client.calibrators import HuberRidge
    >>> isinstance(HuberRidge(), StableLearner)
    True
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


class BuiltInLearner(RegressorMixin, TakesRows):
    """Input checks around `_prepare`, which fixes the settings, and `_train`, which fits."""

    @property
    def _needs_numbers(self) -> bool:
        return True

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit on all rows.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        y : array-like of shape (rows,)
            The targets.

        Returns
        -------
        Self
            The fitted learner.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> HuberRidge().fit([1, 2, 3], [2, 4, 6]).n_rows_
        3
        """
        return self._fit_rows(X, y, self._fit, as_given=is_own(self))

    def refit(self, X: Floats, y: Floats) -> Self:
        """Return a copy fitted on the training rows and one more, with the same random draws.

        Parameters
        ----------
        X, y : array-like
            The training rows, followed by one more.

        Returns
        -------
        Self
            The copy.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> HuberRidge().fit([1, 2], [2, 4]).refit([[1], [2], [3]], [2, 4, 6]).n_rows_
        3
        """
        other = copy.copy(self)
        other._train(as_floats(fitted_columns(self, X), "X"), as_floats(y, "y"))
        other.n_rows_ = len(X)
        return other

    def _fit(self, features: Floats, targets: Floats) -> None:
        self._prepare(features)
        self._train(features, targets)
        self.n_rows_ = len(targets)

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


def fitted_copy(
    learner: Any, features: Table, targets: Floats, weights: Floats | None = None
) -> Any:
    """Fit a fresh copy, and leave the user's learner as it is."""
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise InputError(f"learner must be an object with fit and predict, not {learner!r}")
    model = clone(learner, safe=False)
    options = {} if weights is None else {_weight_name(model): weights}
    _call(model, "fit", features, targets, **options)
    return model


def predictions(model: Any, features: Table) -> Floats:
    """Return a model's predictions, checked."""
    if not (rows := features.shape[0]):
        return np.empty(0)
    return as_vector(_call(model, "predict", features), "the learner's prediction", rows=rows)


def augmented_predictions(
    model: Any, features: Table, targets: Floats, row: Table, target: float
) -> Floats:
    """Fit again with a table of one row and its target added, and predict all n + 1 rows."""
    features, targets = stacked(features, row), np.append(targets, target)
    if callable(getattr(model, "refit", None)):  # scikit-learn's searches have a flag of this name
        return predictions(model.refit(features, targets), features)
    return predictions(fitted_copy(model, features, targets), features)


def _call(model: Any, method: str, *arguments: Any, **options: Any) -> Any:
    try:
        return getattr(model, method)(*arguments, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{type(model).__name__}.{method} refuses its input: {error}") from error


def _weight_name(model: Any) -> str:
    """A pipeline's weights go to its last step, unless the user routes them."""
    if hasattr(model, "named_steps") and not get_config()["enable_metadata_routing"]:
        name, last = model.steps[-1]
        return f"{name}__{_weight_name(last)}"
    return "sample_weight"


def shared_seed(random_state: Any) -> int:
    """Return the one seed that a fit and all its refits share."""
    return int(as_generator(random_state).randint(2**31 - 1))
