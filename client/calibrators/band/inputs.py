"""Checks of what a user passes to a band."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import (
    Floats,
    as_matrix,
    as_vector,
    check_choice,
    check_count,
    check_positive,
)
from ..inputs import by_name
from ..kernels import KERNELS, Kernel, median_gamma
from .model import Settings

__all__ = ["as_points", "as_targets", "as_validation", "check_delta", "read_settings"]


def as_points(table: ArrayLike, name: str, columns: int, names: Sequence[str] | None) -> Floats:
    """Convert new rows, matching columns by name where both sides have names."""
    return as_matrix(by_name(table, names, name), name, columns=columns)


def as_targets(values: ArrayLike, name: str, rows: int) -> Floats:
    """Convert targets or predictions, refusing sizes whose squares a float cannot hold."""
    vector = as_vector(values, name, rows=rows)
    largest = np.abs(vector).max(initial=0.0)
    if largest > 1e100 or 0 < largest < 1e-100:
        raise InputError(f"{name} is of size {largest:.3g}; rescale it to within 1e-100 to 1e100")
    return vector


def as_validation(
    pair: Any, columns: int, names: Sequence[str] | None
) -> tuple[Floats, Floats] | None:
    """Convert the validation rows, if there are any."""
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("validation must be a pair (X, y)")
    points = as_points(pair[0], "validation X", columns, names)
    if len(points) == 0:
        raise InputError("validation has no rows")
    return points, as_targets(pair[1], "validation y", len(points))


def check_delta(value: Any, name: str) -> float | None:
    """Return `value` if it is None, or a finite number that leaves 1 + δ at zero or more."""
    if value is None:
        return None
    if not isinstance(value, Real) or not -1 <= float(value) < np.inf:
        raise InputError(f"{name} must be a finite number, −1 or more, not {value!r}")
    return float(value)


def read_settings(params: Mapping[str, Any], points: Floats, learn_mean: bool) -> Settings:
    """Check an estimator's parameters, and fill in each radial kernel's scale where omitted."""
    check_choice(params["mean_kernel"], "mean_kernel", KERNELS)
    check_choice(params["variance_kernel"], "variance_kernel", (*KERNELS, "identity"))
    if not isinstance(params["center"], bool | np.bool_):
        raise InputError(f"center must be True or False, not {params['center']!r}")
    identity = params["variance_kernel"] == "identity"
    return Settings(
        mean_kernel=_kernel(params, "mean", points) if learn_mean else None,
        variance_kernel=None if identity else _kernel(params, "variance", points),
        max_rank=check_count(params["max_rank"], "max_rank"),
        variance_floor=check_positive(params["variance_floor"], "variance_floor", allow_zero=True),
        center=bool(params["center"]),
    )


def _kernel(params: Mapping[str, Any], role: str, points: Floats) -> Kernel:
    name, gamma = params[f"{role}_kernel"], params[f"{role}_gamma"]
    if gamma is None and name in ("linear", "polynomial"):
        gamma = 1.0
    elif gamma is None:
        gamma = median_gamma(points, sample=250)
        if role == "variance":
            # A few extreme rows set the variance, so in many dimensions it must be smoother.
            gamma /= max(1, int(np.count_nonzero(np.ptp(points, axis=0))))
    return Kernel(
        name,
        gamma=check_positive(gamma, f"{role}_gamma"),
        degree=check_count(params[f"{role}_degree"], f"{role}_degree"),
        coef0=check_positive(params[f"{role}_coef0"], f"{role}_coef0", allow_zero=True),
    )
