"""The inner loop of SGD, compiled."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ....common.validation import Floats, Ints
from ..caching import compiled

__all__: list[str] = []

_AHEAD = 6  # rows; in random order, a large table would otherwise wait on memory at every step
_CACHE_LINE = 64  # bytes


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    """Hint that the memory at an address will soon be read. The hint never faults."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = context.get_value_type(types.voidptr), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(types.uintp), generate


@compiled(fastmath={"reassoc", "contract"})
def huber_steps(
    design: Floats, targets: Floats, order: Ints, weights: Floats, rate: float, epsilon: float
) -> None:
    """Take one gradient step on the Huber loss for each row in `order`, updating `weights`."""
    for step, row in enumerate(order):
        coming = order[min(step + _AHEAD, len(order) - 1)]
        start = design[coming].ctypes.data
        _prefetch(targets[coming:].ctypes.data)  # type: ignore[call-arg]
        # One line more, since a row need not start where a line does.
        for offset in range(0, design.strides[0] + _CACHE_LINE - 1, _CACHE_LINE):
            _prefetch(start + types.uintp(offset))
        prediction = 0.0
        for column in range(len(weights)):
            prediction += design[row, column] * weights[column]
        push = rate * min(max(targets[row] - prediction, -epsilon), epsilon)
        for column in range(len(weights)):
            weights[column] += push * design[row, column]
