"""Minimise mean Huber loss + (λ/2)‖θ‖² by Newton steps.

The objective is quadratic while each residual stays on its piece of the loss. So a full step
after which no residual has changed piece lands on the minimum, up to rounding.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import brentq

from ....common.errors import SolverError
from ....common.validation import Bools, Floats

__all__: list[str] = []

_MOST_STEPS = 2000
_CACHED = 2**16  # values in a block of rows that stays in cache between its two products
_NEGLIGIBLE = 1e-13  # a step's size, relative to what it changes
_SETTLED = 1e-11  # a fixed-point move, relative to θ; the next would be under a tenth of it
_TOO_LARGE = (
    "the Huber fit is numerically singular: the features are too large for the penalty; "
    "raise lam, or pass standardize=True to StableConformal"
)

# From the weights, the loss's slopes and the rows on its quadratic piece, to the step, its change
# to the predictions, and the penalty's inner products ⟨θ, step⟩ and ⟨step, step⟩.
Direction = Callable[[Floats, Floats, Bools], tuple[Floats, Floats, float, float]]


def solve_primal(design: Floats, targets: Floats, lam: float, epsilon: float) -> Floats:
    """Return θ for the predictions design @ θ."""
    rows, columns = design.shape
    if (weights := _fixed_point(design, targets, lam, epsilon)) is not None:
        return weights
    if columns > 2 * rows:
        return design.T @ solve_dual(design @ design.T, targets, lam, epsilon)

    def direction(
        weights: Floats, slopes: Floats, quadratic: Bools
    ) -> tuple[Floats, Floats, float, float]:
        inner = design[quadratic]
        step = _ridge_solve(inner.T @ inner, rows * lam, slopes @ design - rows * lam * weights)
        return step, design @ step, float(weights @ step), float(step @ step)

    return _minimise(direction, columns, targets, lam, epsilon)


def solve_dual(gram: Floats, targets: Floats, lam: float, epsilon: float) -> Floats:
    """Return a for the predictions gram @ a, where ‖θ‖² = aᵀ gram a."""
    penalty = len(targets) * lam

    def direction(
        weights: Floats, slopes: Floats, quadratic: Bools
    ) -> tuple[Floats, Floats, float, float]:
        descent = slopes - penalty * weights
        step = np.where(quadratic, 0.0, descent / penalty)
        if quadratic.any():
            right = (descent - gram @ step)[quadratic]
            step[quadratic] = _ridge_solve(gram[np.ix_(quadratic, quadratic)], penalty, right)
        change = gram @ step
        return step, change, float(weights @ change), float(step @ change)

    return _minimise(direction, len(targets), targets, lam, epsilon)


def _fixed_point(design: Floats, targets: Floats, lam: float, epsilon: float) -> Floats | None:
    """Iterate θ ← Xᵀ(slopes) / (nλ), and give up unless each round gains a digit.

    Under a strong penalty this beats forming one Hessian. The move is the gradient over λ, so it
    bounds the distance to the minimum.
    """
    rows, columns = design.shape
    size = max(1, _CACHED // columns)
    blocks = [(design[at : at + size], targets[at : at + size]) for at in range(0, rows, size)]
    weights = targets.clip(-epsilon, epsilon) @ design / (rows * lam)  # the round from θ = 0
    previous = float(np.abs(weights).max())
    while True:
        updated = np.zeros(columns)
        for block, values in blocks:
            updated += (values - block @ weights).clip(-epsilon, epsilon) @ block
        updated /= rows * lam
        move = float(np.abs(updated - weights).max())
        if not move < previous / 10:
            return None
        if move <= _SETTLED * np.abs(updated).max():
            return updated
        weights, previous = updated, move


def _minimise(
    direction: Direction, size: int, targets: Floats, lam: float, epsilon: float
) -> Floats:
    weights, residuals = np.zeros(size), targets
    pieces = _pieces(residuals, epsilon)
    for _ in range(_MOST_STEPS):
        slopes = residuals.clip(-epsilon, epsilon)
        step, change, along, square = direction(weights, slopes, pieces == 0)
        if (_pieces(residuals - change, epsilon) == pieces).all():
            return weights + step
        length = _step_length(residuals, change, lam * along, lam * square, epsilon)
        weights, residuals = weights + length * step, residuals - length * change
        # A residual that rests on a corner of the loss can change piece by rounding alone.
        if length * np.abs(change).max() <= _NEGLIGIBLE * np.abs(targets - residuals).max():
            return weights
        pieces = _pieces(residuals, epsilon)
    raise SolverError(
        f"the Huber fit did not converge in {_MOST_STEPS} steps; raise lam or epsilon, "
        "or put the columns on one scale"
    )


def _pieces(residuals: Floats, epsilon: float) -> np.ndarray:
    return (residuals > epsilon).view(np.int8) - (residuals < -epsilon).view(np.int8)


def _step_length(
    residuals: Floats, change: Floats, along: float, square: float, epsilon: float
) -> float:
    """Return the length in [0, 1] that minimises the objective along the step."""

    def slope(length: float) -> float:
        loss = (residuals - length * change).clip(-epsilon, epsilon) @ change / len(change)
        return along + length * square - loss

    if not np.isfinite(at_end := slope(1.0)):
        raise SolverError(_TOO_LARGE)
    if at_end <= 0:
        return 1.0
    if slope(0.0) >= 0:
        return 0.0
    return brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-12, maxiter=500, disp=False)


def _ridge_solve(gram: Floats, penalty: float, right: Floats) -> Floats:
    """Solve (gram + penalty · I) x = right, overwriting `gram`."""
    gram.flat[:: len(gram) + 1] += penalty
    _, solution, failed = dposv(gram.T, right, lower=True, overwrite_a=True)
    if failed or not np.isfinite(solution).all():
        raise SolverError(_TOO_LARGE)
    return solution
