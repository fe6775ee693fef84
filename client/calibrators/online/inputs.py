"""Checks of scores, features and settings that the trackers share."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, as_matrix, check_positive

__all__ = [
    "LARGEST",
    "as_features",
    "as_score",
    "as_scores",
    "as_series",
    "check_decay",
    "check_size",
]

# A threshold holds products of two scores, which must not overflow.
LARGEST = 1e100
_ALLOWED = f"a score is a number within ±{LARGEST:g}, or NaN if it is missing"


def as_series(values: ArrayLike, name: str) -> Floats:
    """Convert to a vector in which NaN and infinity are allowed."""
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"{name} must have one value a step, not the shape {array.shape}")
    return array


def as_scores(values: ArrayLike) -> Floats:
    """Convert to a vector of scores, with NaN for the missing ones."""
    scores = as_series(values, "scores")
    if len(scores) and (np.fmax.reduce(scores) > LARGEST or np.fmin.reduce(scores) < -LARGEST):
        row = int((np.abs(scores) > LARGEST).argmax())
        raise InputError(f"scores holds {scores[row]} at row {row} (counting from 0); {_ALLOWED}")
    # A read-only array, as pandas gives, would make numba compile every kernel a second time.
    return scores if scores.flags.writeable else scores.copy()


def as_score(value: Any) -> float:
    """Convert one score. None is a missing one."""
    try:
        score = math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        score = math.inf
    if abs(score) > LARGEST:
        raise InputError(f"cannot update with {value!r}; {_ALLOWED}")
    return score


def as_features(values: ArrayLike | None, rows: int) -> Floats:
    """Convert to a (rows, features) array, with no columns if there are no features."""
    if values is None:
        return np.empty((rows, 0))
    features = as_matrix(values, "features", rows=rows)
    if np.abs(features).max(initial=0) > LARGEST:
        raise InputError(f"features must lie within ±{LARGEST:g}")
    return features if features.flags.writeable else features.copy()


def check_size(value: Any, name: str) -> float:
    """Return a positive setting that multiplies scores."""
    if check_positive(value, name) > LARGEST:
        raise InputError(f"{name} must be at most {LARGEST:g}, not {value!r}")
    return float(value)


def check_decay(value: Any) -> float:
    """Return the exponent c of the learning rate η · t^−c."""
    if check_positive(value, "decay", allow_zero=True) > 1:
        raise InputError(f"decay must lie from 0 (a fixed rate) to 1, not {value!r}")
    return float(value)
