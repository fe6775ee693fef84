"""Checks of the arrays that the conditional calibrators take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, as_matrix, as_vector, check_count

__all__ = ["as_features", "as_points", "as_scores", "draw_seed"]

_LARGEST = 1e100  # squares and sums of anything smaller stay finite


def as_points(X: ArrayLike, *, columns: int | None = None, name: str = "X") -> Floats:
    """Return the kernel's inputs as a matrix."""
    return _bounded(as_matrix(X, name, columns=columns), name)


def as_scores(scores: ArrayLike, rows: int) -> Floats:
    """Return one finite score a row."""
    return _bounded(as_vector(scores, "scores", rows=rows), "scores")


def as_features(features: ArrayLike | None, rows: int, columns: int | None = None) -> Floats:
    """Return the linear part, which is an intercept if omitted."""
    if features is None:
        return np.ones((rows, 1))
    return _bounded(as_matrix(features, "features", rows=rows, columns=columns), "features")


def draw_seed(random_state: Any) -> int:
    """Turn None, a whole number or a numpy generator into a seed that can be saved."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**53))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count(random_state, "random_state", least=0)


def _bounded(array: Floats, name: str) -> Floats:
    if array.size and (size := np.abs(array).max()) > _LARGEST:
        raise InputError(f"{name} holds a value of size {size:g}; rescale it below {_LARGEST:g}")
    return array
