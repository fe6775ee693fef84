"""Checks of users' numbers and arrays, with messages that name the cause."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

__all__ = [
    "Bools",
    "Floats",
    "Ints",
    "as_array",
    "as_floats",
    "as_matrix",
    "as_vector",
    "check_choice",
    "check_count",
    "check_fraction",
    "check_positive",
]

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def check_fraction(value: Any, name: str) -> float:
    """Return `value` if it lies strictly between 0 and 1, as α, β and δ must."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def check_positive(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero (or zero, where allowed)."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (allow_zero and number == 0)):
        bound = "zero or more" if allow_zero else "above zero"
        raise InputError(f"{name} must be a finite number, {bound}, not {value!r}")
    return number


def check_count(value: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` if it is a whole number within the bounds."""
    if isinstance(value, Integral) and least <= int(value) <= (math.inf if most is None else most):
        return int(value)
    bound = f"at least {least}" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number, {bound}, not {value!r}")


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def as_array(values: Any) -> np.ndarray:
    """Take the values out of a tensor, a frame, a series or a sparse matrix.

    Objects that are all numbers, or all booleans, get that type, with NaN for a missing number.
    """
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [as_array(row) for row in values]
    if hasattr(values, "detach"):  # NumPy has no bfloat16, and takes no tensor with a gradient
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values
    array = values.toarray() if hasattr(values, "toarray") else np.asanyarray(values)
    if np.ma.is_masked(array):
        array = np.where(np.ma.getmaskarray(array), np.array(None), np.ma.getdata(array))
    if type(array) is np.matrix or np.ma.isMaskedArray(array):
        array = np.asarray(array)
    if array.dtype.kind != "O" or not array.size:
        return array
    cells = [math.nan if _is_missing(cell) else cell for cell in array.ravel().tolist()]
    if all(isinstance(cell, Real | np.bool_) for cell in cells):
        return np.array(cells).reshape(array.shape)
    if array.ndim == 1 and all(isinstance(cell, list | np.ndarray) for cell in cells):
        return np.array(cells)  # a column of vectors
    return array


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType"  # pandas' NA has no truth value


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Convert to a contiguous float64 array of any shape. A missing value becomes NaN."""
    try:
        return np.asarray(as_array(values), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error})") from None


def as_vector(values: ArrayLike, name: str, *, rows: int | None = None) -> Floats:
    """Convert to a finite vector. A single column counts as one."""
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"{name} must have one value a row, not the shape {array.shape}")
    return _checked(array, name, rows)


def as_matrix(
    values: ArrayLike, name: str, *, rows: int | None = None, columns: int | None = None
) -> Floats:
    """Convert to a finite (rows, columns) array. A vector counts as one column."""
    array = as_floats(values, name)
    if array.ndim == 1:
        array = array.reshape(-1, 1)
    if array.ndim != 2:
        raise InputError(f"{name} must have the shape (rows, columns), not {array.shape}")
    if columns is not None and array.shape[1] != columns:
        raise InputError(f"{name} has {array.shape[1]} columns where {columns} are expected")
    return _checked(array, name, rows)


def _checked(array: Floats, name: str, rows: int | None) -> Floats:
    if rows is not None and len(array) != rows:
        raise InputError(f"{name} has {len(array)} rows where {rows} are expected")
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0]
        place = f"row {where[0]}" + (f", column {where[1]}" if array.ndim == 2 else "")
        raise InputError(f"{name} holds {array[tuple(where)]} at {place} (counting from 0)")
    return array
