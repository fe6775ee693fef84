"""Path following, compiled: one loop of events serves the λ-path and the S-path.

Both trace the solution of

    minimise ½ υᵀKυ − (c + t p)ᵀυ   subject to   Φᵀυ = b + t q,   lower ≤ υ ≤ upper

as t grows. The λ-path has p = −S and q = 0. The S-path raises a test point's dual, so p and q are
minus its kernel row and minus its features.
"""

import math

from ....common.validation import Floats, Ints
from .elbow import Rows, State, append, compiled, exchange, extend_factor, remove, solve
from .problem import BACK_OFF, BALANCE_TOLERANCE, RIDGE, ROUNDING

__all__ = [
    "DONE",
    "FULL",
    "INFEASIBLE",
    "NEEDS_ROW",
    "UNFINISHED",
    "follow",
    "sample_lambda_path",
    "trace_score_paths",
]

DONE, UNFINISHED, NEEDS_ROW, FULL, INFEASIBLE = range(5)

# A dual may pass its bound by this much, and a residual zero by `slack`, before it is an event.
# Rounding then causes no events, and of simultaneous ones the fastest is taken first.
_DUAL_SLACK = 1e-13
_SMALLEST_PIVOT = 1e-11


@compiled
def _subtract(target: Floats, weight: float, values: Floats, width: int) -> None:
    for i in range(width):
        target[i] -= weight * values[i]


@compiled
def _subtract_rows(
    target: Floats, rows: Rows, which: Ints, weights: Floats, count: int, width: int
) -> None:
    """Subtract a combination of kernel rows, four at a time to save passes over the target."""
    gram, slots = rows.gram, rows.slots
    for k in range(0, count - 3, 4):
        a, b = gram[slots[which[k]]], gram[slots[which[k + 1]]]
        c, d = gram[slots[which[k + 2]]], gram[slots[which[k + 3]]]
        wa, wb, wc, wd = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(width):
            target[i] -= wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for k in range(count - count % 4, count):
        _subtract(target, weights[k], gram[slots[which[k]]], width)


@compiled
def _first_to_enter(
    state: State, width: int, step: float, slack: float, slowest: float
) -> tuple[float, int]:
    row = -1
    for i in range(width):
        speed = -state.sides[i] * state.residual_rates[i]
        distance = max(state.sides[i] * state.residuals[i] + slack, 0.0)
        if distance < step * speed and speed > slowest:
            step, row = distance / speed, i
    return step, row


@compiled
def _leave_basis(rows: Rows, state: State, b: int, width: int, slack: float) -> bool:
    """Replace basis row b. Return False if no row can take its place."""
    d, size = len(state.coefficients), state.counts[0]
    largest, position = _SMALLEST_PIVOT, -1
    for i in range(d, size):
        if abs(state.loadings[i, b]) > largest:
            largest, position = abs(state.loadings[i, b]), i
    if position < 0:
        # The elbow no longer fixes the linear part, which slides until it meets another row.
        leaving = state.elbow[b]
        for i in range(width):
            state.residual_rates[i] = 0.0
        for c in range(d):
            state.coefficient_rates[c] = -state.sides[leaving] * state.inverse[c, b]
            _subtract(state.residual_rates, state.coefficient_rates[c], rows.features[c], width)
        step, row = _first_to_enter(state, width, math.inf, slack, _SMALLEST_PIVOT)
        if row < 0:
            return False
        _subtract(state.residuals, -step, state.residual_rates, width)
        _subtract(state.coefficients, -step, state.coefficient_rates, d)
        state.sides[row] = 0.0
        position = size
        state.elbow[position] = row
        state.counts[0] += 1
    exchange(rows, state, b, position)
    remove(state, position)
    return True


@compiled
def follow(
    rows: Rows,
    state: State,
    p: Floats,
    q: Floats,
    length: float,
    width: int,
    slack: float,
    events: int,
) -> tuple[int, float]:
    """Advance t by `length`, watching the first `width` rows. Return a status and what is left.

    After NEEDS_ROW (the elbow's kernel rows are not all in `rows`) or UNFINISHED (`events` were
    used up), a further call resumes. After INFEASIBLE, the coefficients' rates are a ray.
    """
    d, duals, rates = len(state.coefficients), state.duals, state.residual_rates
    for _ in range(events):
        size = state.counts[0]
        if size == len(state.elbow):
            return FULL, length
        for i in range(size):
            if rows.slots[state.elbow[i]] < 0:
                return NEEDS_ROW, length
        extend_factor(rows, state)
        solve(rows, state, p, q)

        step, leaving = length, -1
        for i in range(width):
            rates[i] = p[i]
        for c in range(d):
            _subtract(rates, state.coefficient_rates[c], rows.features[c], width)
        _subtract_rows(rates, rows, state.elbow, state.dual_rates, size, width)
        for i in range(size):
            row, rate = state.elbow[i], state.dual_rates[i]
            room = rows.upper[row] - duals[row] if rate > 0 else duals[row] - rows.lower[row]
            room = max(room + _DUAL_SLACK, 0.0)
            if room < step * abs(rate):
                step, leaving = room / abs(rate), i
        step, entering = _first_to_enter(state, width, step, slack, 0.0)

        _subtract(state.residuals, -step, rates, width)
        _subtract(state.coefficients, -step, state.coefficient_rates, d)
        for i in range(size):
            duals[state.elbow[i]] += step * state.dual_rates[i]
            state.residuals[state.elbow[i]] = 0.0
        length -= step
        if entering < 0 and leaving < 0:
            return DONE, 0.0

        state.counts[2] += 1
        if entering >= 0:
            state.sides[entering] = 0.0
            append(rows, state, entering)
            continue
        row, rising = state.elbow[leaving], state.dual_rates[leaving] > 0
        state.sides[row] = 1.0 if rising else -1.0
        duals[row] = rows.upper[row] if rising else rows.lower[row]
        if leaving >= d:
            remove(state, leaving)
        elif not _leave_basis(rows, state, leaving, width, slack):
            return INFEASIBLE, length
    return UNFINISHED, length


@compiled
def _copy(target: Floats, source: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@compiled
def sample_lambda_path(
    rows: Rows,
    state: State,
    p: Floats,
    q: Floats,
    lams: Floats,
    slack: float,
    events: int,
    largest_elbow: int,
    duals: Floats,
    coefficients: Floats,
) -> tuple[int, int]:
    """From a solution at lams[0], record those at the falling `lams`, while the elbow is small.

    Returns the last status and the number recorded.
    """
    for k in range(len(lams)):
        if k > 0:
            status, _ = follow(rows, state, p, q, lams[k - 1] - lams[k], len(p), slack, events)
            if status != DONE or state.counts[0] > largest_elbow:
                return status, k
        _copy(duals[k], state.duals, len(p))
        _copy(coefficients[k], state.coefficients, len(q))
    return DONE, len(lams)


@compiled
def _restart(state: State, start: State, width: int) -> None:
    d, size = len(start.coefficients), start.counts[0]
    _copy(state.duals, start.duals, width)
    _copy(state.residuals, start.residuals, width)
    _copy(state.sides, start.sides, width)
    _copy(state.coefficients, start.coefficients, d)
    _copy(state.factor, start.factor, (size - d) * (size - d + 1) // 2)
    for i in range(size):
        state.elbow[i] = start.elbow[i]
        _copy(state.loadings[i], start.loadings[i], d)
    for c in range(d):
        _copy(state.inverse[c], start.inverse[c], d)
    state.counts[0], state.counts[1] = size, start.counts[1]


@compiled
def _is_optimal(
    rows: Rows,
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
    d, n, residuals = len(features), len(kernel), state.residual_rates
    moved, changes, count = state.elbow, state.dual_rates, 0
    for i in range(width):
        if state.duals[i] != start.duals[i]:
            if count == len(moved):
                return False
            if not rows.lower[i] - 1e-12 <= state.duals[i] <= rows.upper[i] + 1e-12:
                return False
            moved[count], changes[count] = i, state.duals[i] - start.duals[i]
            count += 1
    squared_norm, squared_shift = dual * dual, 0.0
    for j in range(count):
        total = 2 * dual * kernel[moved[j]]
        for k in range(count):
            total += changes[k] * rows.gram[moved[j], moved[k]]
        squared_norm += changes[j] * total
    for c in range(d):
        balance = dual * features[c]
        for j in range(count):
            balance += changes[j] * rows.features[c, moved[j]]
        if not abs(balance) <= BALANCE_TOLERANCE:
            return False
        squared_shift += (state.coefficients[c] - start.coefficients[c]) ** 2
    shift = feature_norm * math.sqrt(squared_shift)
    bound = math.sqrt(abs(squared_norm) + 1e-10) + shift
    reach = width
    while reach < n and abs(start.residuals[reach]) <= bound:
        reach = min(n, reach + 32)

    _copy(residuals, start.residuals, reach)
    _subtract(residuals, dual, kernel, reach)
    _subtract_rows(residuals, rows, moved, changes, count, reach)
    for j in range(count):
        residuals[moved[j]] -= RIDGE * changes[j]
    for c in range(d):
        _subtract(residuals, state.coefficients[c] - start.coefficients[c], rows.features[c], reach)
    tolerance += ROUNDING * shift
    faults = 0
    for i in range(reach):
        faults += (state.duals[i] < rows.upper[i]) & (not residuals[i] <= tolerance)
        faults += (state.duals[i] > rows.lower[i]) & (not residuals[i] >= -tolerance)
    return faults == 0


@compiled
def trace_score_paths(
    rows: Rows,
    state: State,
    start: State,
    kernels: Floats,
    features: Floats,
    levels: Floats,
    slack: float,
    events: int,
    tolerance: float,
    feature_norm: float,
    p: Floats,
    q: Floats,
    fits: Floats,
    statuses: Ints,
    rays: Floats,
) -> None:
    """Move each test point's dual from 0 to its level, and record λ times the fit there.

    Only the first len(p) rows may change. A status is DONE only if the end is optimal on all rows.
    """
    d, width = len(q), len(p)
    for t in range(len(levels)):
        kernel, dual = kernels[t], levels[t] - BACK_OFF
        sign = 1.0 if dual >= 0 else -1.0
        _restart(state, start, width)
        for i in range(width):
            p[i] = -sign * kernel[i]
        for c in range(d):
            q[c] = -sign * features[t, c]
        status, _ = follow(rows, state, p, q, abs(dual), width, slack, events)
        if status == DONE:
            fit, slope = levels[t], 0.0
            for i in range(len(kernel)):
                fit += kernel[i] * state.duals[i]
            for i in range(state.counts[0]):
                slope += kernel[state.elbow[i]] * state.dual_rates[i]
            for c in range(d):
                fit += features[t, c] * state.coefficients[c]
                slope += features[t, c] * state.coefficient_rates[c]
            fits[t] = fit + sign * slope * BACK_OFF
            if not _is_optimal(
                rows, state, start, kernel, features[t], dual, width, tolerance, feature_norm
            ):
                status = UNFINISHED
        _copy(rays[t], state.coefficient_rates, d)
        statuses[t] = status
