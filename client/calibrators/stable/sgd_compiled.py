"""The inner loop of SGD, compiled."""

from numba import njit

from ....common.validation import Floats, Ints

__all__: list[str] = []


@njit(cache=True, fastmath={"reassoc", "contract"})
def huber_steps(
    design: Floats, targets: Floats, order: Ints, weights: Floats, rate: float, epsilon: float
) -> None:
    """Take one gradient step on the Huber loss for each row in `order`, updating `weights`."""
    for row in order:
        prediction = 0.0
        for column in range(len(weights)):
            prediction += design[row, column] * weights[column]
        push = rate * min(max(targets[row] - prediction, -epsilon), epsilon)
        for column in range(len(weights)):
            weights[column] += push * design[row, column]
