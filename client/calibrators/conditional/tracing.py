"""The S-paths of many test points, compiled, and the check that each must pass at its end."""

import math
from typing import NamedTuple

from ....common.validation import Floats, Ints
from .compiling import NONE, after, entry_point, flat, inner
from .elbow import PathRows, State, copy, dot, gathered_dot, subtract
from .events import DONE, UNFINISHED, follow, subtract_rows
from .problem import BACK_OFF, BALANCE_TOLERANCE, RIDGE, ROUNDING

__all__ = ["Batch", "trace_score_paths"]


class Batch(NamedTuple):
    """Test points, one a row, and room for their results."""

    kernels: Floats  # (points, n)
    features: Floats  # (points, d)
    levels: Floats
    fits: Floats  # λ times the cutoff, where the status is DONE
    statuses: Ints
    rays: Floats  # (points, d), where the status is INFEASIBLE
    direction: Floats  # (n + d), for the current point's p and q


@inner
def _restart(state: State, start: State, d: int, width: int) -> None:
    size = start.counts[0]
    copy(state.duals, start.duals, width)
    copy(state.residuals, start.residuals, width)
    copy(state.sides, start.sides, width)
    copy(state.coefficients, start.coefficients, d)
    copy(state.factor, start.factor, (size - d) * (size - d + 1) >> 1)
    copy(state.loadings, start.loadings, size * d)
    copy(state.inverse, start.inverse, d * d)
    for i in range(size):
        state.elbow[i] = start.elbow[i]
    state.counts[0], state.counts[1] = size, start.counts[1]


@inner
def _collect_changes(rows: PathRows, state: State, start: State, width: int) -> int:
    """List the moved duals and their changes in place of the elbow and its rates, and count them.

    Returns −1 if a dual is out of its bounds.
    """
    last = NONE
    for i in range(width):
        dual = state.duals[i]
        if dual != start.duals[i]:
            last += 1
            if last == state.capacity or not rows.lower[i] - 1e-12 <= dual <= rows.upper[i] + 1e-12:
                return NONE
            state.elbow[last], state.dual_rates[last] = i, dual - start.duals[i]
    return last + 1


@inner
def _is_optimal(
    rows: PathRows,
    state: State,
    start: State,
    kernel: Floats,
    features: Floats,
    dual: float,
    width: int,
    tolerance: float,
    feature_norm: float,
) -> bool:
    """Check the KKT conditions on every row, from the solution alone and not from the path.

    The rows are in order of |residual| at the start. No fit moved by more than the change's RKHS
    norm plus its linear part, so rows that started further than that from the elbow need no look.
    """
    n, d, residuals, shifts = rows.n, rows.d, state.residual_rates, state.coefficient_rates
    moved, changes = state.elbow, state.dual_rates
    count = _collect_changes(rows, state, start, width)
    if count < 0:
        return False
    for c in range(d):
        balance = gathered_dot(after(rows.features, c * n), moved, changes, count)
        if not abs(balance + dual * features[c]) <= BALANCE_TOLERANCE:
            return False
        shifts[c] = state.coefficients[c] - start.coefficients[c]
    squared_norm = dual * dual
    for j in range(count):
        within = gathered_dot(after(rows.gram, moved[j] * n), moved, changes, count)
        squared_norm += changes[j] * (within + 2 * dual * kernel[moved[j]])
    shift = feature_norm * math.sqrt(dot(shifts, shifts, d))
    bound = math.sqrt(abs(squared_norm) + 1e-10) + shift
    reach = width
    while reach < n and abs(start.residuals[reach]) <= bound:
        reach = min(n, reach + 32)

    copy(residuals, start.residuals, reach)
    subtract(residuals, dual, kernel, reach)
    subtract_rows(residuals, rows, moved, changes, count, reach)
    for j in range(count):
        residuals[moved[j]] -= RIDGE * changes[j]
    for c in range(d):
        subtract(residuals, shifts[c], after(rows.features, c * n), reach)
    tolerance += ROUNDING * shift
    sound = True
    for i in range(reach):
        sound &= (state.duals[i] >= rows.upper[i]) | (residuals[i] <= tolerance)
        sound &= (state.duals[i] <= rows.lower[i]) | (residuals[i] >= -tolerance)
    return sound


@entry_point
def trace_score_paths(
    rows: PathRows,
    state: State,
    start: State,
    batch: Batch,
    width: int,
    slack: float,
    events: int,
    tolerance: float,
    feature_norm: float,
) -> None:
    """Move each test point's dual from 0 to its level, and record λ times the fit there.

    Only the first `width` rows may change. A status is DONE only if the end is optimal on all rows.
    """
    fixed, moving, first, points = flat(rows), flat(state), flat(start), flat(batch)
    n, d = fixed.n, fixed.d
    p, q = points.direction, after(points.direction, n)
    for t in range(len(batch.levels)):
        kernel, features = after(points.kernels, t * n), after(points.features, t * d)
        dual = points.levels[t] - BACK_OFF
        sign = 1.0 if dual >= 0 else -1.0
        _restart(moving, first, d, width)
        for i in range(width):
            p[i] = -sign * kernel[i]
        for c in range(d):
            q[c] = -sign * features[c]
        status, _ = follow(fixed, moving, p, q, abs(dual), width, slack, events)
        copy(after(points.rays, t * d), moving.coefficient_rates, d)
        if status == DONE:
            fit = dot(kernel, moving.duals, n) + dot(features, moving.coefficients, d)
            slope = gathered_dot(kernel, moving.elbow, moving.dual_rates, moving.counts[0])
            slope += dot(features, moving.coefficient_rates, d)
            points.fits[t] = points.levels[t] + fit + sign * slope * BACK_OFF
            if not _is_optimal(
                fixed, moving, first, kernel, features, dual, width, tolerance, feature_norm
            ):
                status = UNFINISHED
        points.statuses[t] = status
