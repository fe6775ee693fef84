"""Compilation that keeps its result on disk where it can, and works where it cannot."""

from collections.abc import Callable
from typing import Any

from numba import njit

__all__ = ["compiled"]


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with these options, and with a cache if any folder can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(function, cache=True, **options)
        except RuntimeError:  # both the install folder and the user's cache are read-only
            return njit(function, **options)

    return decorate
