"""scikit-learn's conventions for input, which the calibrators share."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing, check_random_state

from ...common.errors import InputError

__all__ = ["as_generator", "by_name", "column_names", "fitted_columns", "keep_names"]


def column_names(table: Any) -> list[str] | None:
    """Return a data frame's column labels as texts, or None for a plain array."""
    labels = table.schema.names if hasattr(table, "num_columns") else getattr(table, "columns", ())
    return [str(label) for label in labels] or None


def by_name(table: Any, names: Sequence[str] | None, what: str) -> Any:
    """Take a data frame's columns in the order of `names`. Anything else passes unchanged."""
    if names is None or (given := column_names(table)) is None or given == list(names):
        return table
    if missing := [name for name in names if name not in given]:
        if _numbered(given) or _numbered(names):
            return table
        raise InputError(f"{what} lacks the column {missing[0]!r}, which the fit had")
    counts = Counter(given) | Counter(names)
    if repeated := [name for name in names if counts[name] > 1]:
        raise InputError(f"{what} cannot be matched by name: the column {repeated[0]!r} repeats")
    return _safe_indexing(table, [given.index(name) for name in names], axis=1)


def keep_names(estimator: Any, names: Sequence[str] | None) -> None:
    """Set `feature_names_in_`, or remove that of an earlier fit."""
    vars(estimator).pop("feature_names_in_", None)
    if names:
        estimator.feature_names_in_ = np.array(names, dtype=object)


def fitted_columns(estimator: Any, table: Any, what: str = "X") -> Any:
    """Take a data frame's columns in the order that the estimator was fitted with."""
    return by_name(table, getattr(estimator, "feature_names_in_", None), what)


def _numbered(names: Sequence[str]) -> bool:
    """Say whether these are the labels that pandas gives to columns that have no names."""
    return all(name == str(place) for place, name in enumerate(names))


def as_generator(random_state: Any) -> np.random.RandomState:
    """Return the source of randomness that a `random_state` setting names."""
    try:
        return check_random_state(random_state)
    except ValueError:
        raise InputError(
            "random_state must be None, a whole number from 0 to 2**32 - 1 or a RandomState, "
            f"not {random_state!r}"
        ) from None
