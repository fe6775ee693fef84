"""The checks of what users pass to a calibrator: named columns, arrays and settings."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing, check_random_state

from ...common.errors import InputError
from ...common.validation import Floats, as_floats, as_matrix, as_vector, check_count

__all__ = [
    "LARGEST",
    "as_features",
    "as_generator",
    "as_points",
    "as_scores",
    "as_series",
    "as_stream",
    "by_name",
    "check_flag",
    "column_names",
    "draw_seed",
    "fitted_columns",
    "forget",
    "keep_names",
    "training_rows",
]

LARGEST = 1e100  # squares, products and sums of anything smaller stay finite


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


def forget(estimator: Any) -> None:
    """Remove every fitted attribute."""
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)


def training_rows(
    X: Any, y: ArrayLike, convert: Callable[[Any, str], Any] = as_matrix
) -> tuple[Any, Floats]:
    """Return features and finite targets of the same, non-zero length."""
    features = convert(X, "X")
    if 0 in features.shape:
        raise InputError(f"X needs at least one row and one column, not the shape {features.shape}")
    return features, as_vector(y, "y", rows=features.shape[0])


def as_points(X: ArrayLike, name: str = "X", **shape: int | None) -> Floats:
    """Return a matrix of moderate values. `shape` may fix its `rows` and `columns`."""
    return _bounded(as_matrix(X, name, **shape), name)


def as_features(
    features: ArrayLike | None, rows: int, columns: int | None = None, *, intercept: bool = True
) -> Floats:
    """Return a linear part. If omitted, it is an intercept, or else has no columns."""
    if features is None:
        return np.ones((rows, int(intercept)))
    return as_points(features, "features", rows=rows, columns=columns)


def as_scores(scores: ArrayLike, rows: int, name: str = "scores") -> Floats:
    """Return one moderate value a row."""
    return _bounded(as_vector(scores, name, rows=rows), name)


def as_stream(scores: ArrayLike) -> Floats:
    """Return one moderate score a step, with NaN for the missing ones."""
    return _bounded(as_series(scores, "scores"), "scores")


def as_series(values: ArrayLike, name: str) -> Floats:
    """Convert to a vector in which NaN and infinity are allowed."""
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"{name} must have one value a step, not the shape {array.shape}")
    return array


def check_flag(value: Any, name: str, *, optional: bool = False) -> None:
    """Refuse a setting that is neither True nor False, nor None where that is allowed."""
    if not (value in (None, True, False) if optional else isinstance(value, bool | np.bool_)):
        allowed = "True, False or None" if optional else "True or False"
        raise InputError(f"{name} must be {allowed}, not {value!r}")


def draw_seed(random_state: Any) -> int:
    """Turn None, a whole number or a numpy generator into a seed that can be saved."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**53))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count(random_state, "random_state", least=0)


def as_generator(random_state: Any) -> np.random.RandomState:
    """Return the source of randomness that a `random_state` setting names."""
    try:
        return check_random_state(random_state)
    except ValueError:
        raise InputError(
            "random_state must be None, a whole number from 0 to 2**32 - 1 or a RandomState, "
            f"not {random_state!r}"
        ) from None


def _numbered(names: Sequence[str]) -> bool:
    """Say whether these are the labels that pandas gives to columns that have no names."""
    return all(name == str(place) for place, name in enumerate(names))


def _bounded(array: Floats, name: str) -> Floats:
    if (beyond := np.abs(array) > LARGEST).any():
        raise InputError(
            f"{name} holds {array[beyond][0]:g} at row {np.argwhere(beyond)[0, 0]} (counting from "
            f"0); rescale it to within ±{LARGEST:g}"
        )
    # A read-only array, as pandas gives, would make numba compile every kernel a second time.
    return array if array.flags.writeable else array.copy()
