"""A user's fitted model, as the source of probabilities or predictions."""

from typing import Any

from ..errors import InputError

__all__ = ["classes_of_estimator", "outputs_of"]


def classes_of_estimator(estimator: Any) -> tuple[str, ...] | None:
    """Return a classifier's classes, or None for a regressor."""
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    name = type(estimator).__name__
    if not hasattr(estimator, "predict") and not hasattr(estimator, "predict_proba"):
        raise InputError(f"estimator must be a fitted model with a predict method, not a {name}")
    if hasattr(estimator, "__sklearn_tags__"):
        try:
            check_is_fitted(estimator)
        except (NotFittedError, TypeError):
            raise InputError(f"fit the {name} first, on rows that do not calibrate") from None
    if hasattr(estimator, "classes_") != hasattr(estimator, "predict_proba"):
        raise InputError(f"a classifier needs predict_proba and classes_, and the {name} lacks one")
    return tuple(map(str, estimator.classes_)) if hasattr(estimator, "classes_") else None


def outputs_of(estimator: Any, features: Any) -> Any:
    """The features reach the model as they are."""
    predict = estimator.predict_proba if hasattr(estimator, "classes_") else estimator.predict
    try:
        return predict(features)
    except (ValueError, TypeError) as error:
        raise InputError(f"the estimator cannot predict these rows: {error}") from error
