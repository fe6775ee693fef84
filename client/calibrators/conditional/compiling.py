"""How the paths are compiled, so that their first use is quick.

Numba hands an array from function to function as seven values, and guards each index against
being negative. For states of a dozen arrays, that glue takes several times longer to compile than
the algorithm. So an entry point turns its arrays into bare pointers, and the functions behind it
index matrices by hand. With NUMBA_DISABLE_JIT=1 the same code runs on flat arrays, whose bounds
are checked.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from ....common.validation import Floats
from ..caching import compiled

__all__ = ["NONE", "after", "entry_point", "flat", "inner", "vectorised"]

T = TypeVar("T")

NONE: Any = np.int64(-1)  # a literal −1 would have each function that it reaches compiled twice

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_SOURCES = ("compiling.py", "elbow.py", "events.py", "problem.py", "tracing.py")

# These two make functions that only compiled code can call.
inner = njit(**_INNER)
vectorised = njit(fastmath={"contract", "reassoc"}, **_INNER)


def entry_point(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function that Python calls, and cache it."""
    # Numba would only notice a change to the function's own file.
    sources = (Path(__file__).with_name(name) for name in _SOURCES)
    checksum = zlib.crc32(b"".join(path.read_bytes() for path in sources if path.is_file()))
    function.__qualname__ += f"_{checksum:08x}"
    return compiled(nogil=True, **_OPTIONS)(function)


def flat(value: Any) -> Any:
    """Return a pointer to a contiguous array, or a named tuple with one for each of its arrays."""
    if isinstance(value, tuple):
        return type(value)(*map(flat, value))
    return value.reshape(-1) if isinstance(value, np.ndarray) else value


def after(values: Floats, count: Any) -> Floats:
    """Return what follows the first `count` values."""
    return values[count:]


def _flat_type(kind: Any) -> Any:
    if isinstance(kind, types.NamedTuple):
        return types.NamedTuple([_flat_type(field) for field in kind], kind.instance_class)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("a path's arrays must be contiguous")
        return types.CPointer(kind.dtype)
    return kind


def _flat_value(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.NamedTuple):
        fields = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        values = [_flat_value(context, builder, *field) for field in fields]
        return context.make_tuple(builder, _flat_type(kind), values)
    if isinstance(kind, types.Array):
        return context.data_model_manager[kind].get(builder, value, "data")
    return value


@type_callable(flat)
def _type_flat(context: Any) -> Any:
    return _flat_type


@lower_builtin(flat, types.Any)
def _lower_flat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _flat_value(context, builder, signature.args[0], arguments[0])


@type_callable(after)
def _type_after(context: Any) -> Any:
    return lambda values, count: values


@lower_builtin(after, types.CPointer, types.int64)
def _lower_after(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])
