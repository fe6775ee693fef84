"""scikit-learn's conventions for input, which the calibrators share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ...common.errors import InputError

__all__ = ["as_generator", "by_name", "column_names"]


def column_names(table: Any) -> list[str] | None:
    """Return a data frame's column names, if they are distinct texts."""
    names = list(getattr(table, "columns", ()))
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if names and usable else None


def by_name(table: Any, names: Sequence[str] | None, what: str) -> Any:
    """Take a data frame's columns in the order of `names`. Anything else passes unchanged."""
    if names is None or (given := column_names(table)) is None:
        return table
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{what} lacks the column {missing[0]!r}, which the fit had")
    return table[list(names)]


def as_generator(random_state: Any) -> np.random.RandomState:
    """Return the source of randomness that a `random_state` setting names."""
    try:
        return check_random_state(random_state)
    except ValueError:
        raise InputError(
            "random_state must be None, a whole number from 0 to 2**32 - 1 or a RandomState, "
            f"not {random_state!r}"
        ) from None
