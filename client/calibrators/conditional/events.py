"""Path following, compiled: one loop of events serves the λ-path and the S-path.

Both trace the solution of

    minimise ½ υᵀKυ − (c + t p)ᵀυ   subject to   Φᵀυ = b + t q,   lower ≤ υ ≤ upper

as t grows. The λ-path has p = −S and q = 0. The S-path raises a test point's dual, so p and q are
minus its kernel row and minus its features.
"""

import math

from ....common.validation import Floats, Ints
from .compiling import NONE, after, entry_point, flat, inner, vectorised
from .elbow import PathRows, State, append, copy, exchange, extend_factor, remove, solve, subtract

__all__ = [
    "DONE",
    "FULL",
    "INFEASIBLE",
    "NEEDS_ROW",
    "UNFINISHED",
    "follow",
    "follow_stretches",
    "subtract_rows",
]

DONE, UNFINISHED, NEEDS_ROW, FULL, INFEASIBLE = range(5)

# A dual may pass its bound by this much, and a residual zero by `slack`, before it is an event.
# Rounding then causes no events, and of simultaneous ones the fastest is taken first.
_DUAL_SLACK = 1e-13
_SMALLEST_PIVOT = 1e-11


@vectorised
def subtract_rows(
    target: Floats, rows: PathRows, which: Ints, weights: Floats, count: int, width: int
) -> None:
    """Subtract a combination of kernel rows, four at a time to save passes over the target."""
    gram, slots, n = rows.gram, rows.slots, rows.n
    for k in range(0, count - 3, 4):
        a, b = after(gram, slots[which[k]] * n), after(gram, slots[which[k + 1]] * n)
        c, d = after(gram, slots[which[k + 2]] * n), after(gram, slots[which[k + 3]] * n)
        wa, wb, wc, wd = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(width):
            target[i] -= wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for k in range(count - count % 4, count):
        subtract(target, weights[k], after(gram, slots[which[k]] * n), width)


@inner
def _first_to_enter(
    state: State, width: int, step: float, slack: float, slowest: float
) -> tuple[float, int]:
    row = NONE
    for i in range(width):
        speed = -state.sides[i] * state.residual_rates[i]
        distance = max(state.sides[i] * state.residuals[i] + slack, 0.0)
        if distance < step * speed and speed > slowest:
            step, row = distance / speed, i
    return step, row


@inner
def _first_to_leave(rows: PathRows, state: State, step: float) -> tuple[float, int]:
    position = NONE
    for i in range(state.counts[0]):
        row, rate = state.elbow[i], state.dual_rates[i]
        dual = state.duals[row]
        room = max(
            (rows.upper[row] - dual if rate > 0 else dual - rows.lower[row]) + _DUAL_SLACK, 0.0
        )
        if room < step * abs(rate):
            step, position = room / abs(rate), i
    return step, position


@inner
def _successor(rows: PathRows, state: State, b: int, width: int, slack: float) -> int:
    """Return the position of the elbow row that is to replace basis row b, or −1 if none can."""
    d, size = rows.d, state.counts[0]
    largest, position = _SMALLEST_PIVOT, NONE
    for i in range(d, size):
        if abs(state.loadings[i * d + b]) > largest:
            largest, position = abs(state.loadings[i * d + b]), i
    if position >= 0:
        return position
    # The elbow no longer fixes the linear part, which slides until it meets another row.
    for i in range(width):
        state.residual_rates[i] = 0.0
    for c in range(d):
        rate = -state.sides[state.elbow[b]] * state.inverse[c * d + b]
        state.coefficient_rates[c] = rate
        subtract(state.residual_rates, rate, after(rows.features, c * rows.n), width)
    step, row = _first_to_enter(state, width, math.inf, slack, _SMALLEST_PIVOT)
    if row < 0:
        return NONE
    subtract(state.residuals, -step, state.residual_rates, width)
    subtract(state.coefficients, -step, state.coefficient_rates, d)
    state.sides[row], state.elbow[size] = 0.0, row
    state.counts[0] += 1
    return size


@inner
def follow(
    rows: PathRows,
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
    d, duals, rates = rows.d, state.duals, state.residual_rates
    for _ in range(events):
        size = state.counts[0]
        if size == state.capacity:
            return FULL, length
        for i in range(size):
            if rows.slots[state.elbow[i]] < 0:
                return NEEDS_ROW, length
        extend_factor(rows, state)
        solve(rows, state, p, q)
        copy(rates, p, width)
        for c in range(d):
            subtract(rates, state.coefficient_rates[c], after(rows.features, c * rows.n), width)
        subtract_rows(rates, rows, state.elbow, state.dual_rates, size, width)

        step, leaving = _first_to_leave(rows, state, length)
        step, entering = _first_to_enter(state, width, step, slack, 0.0)
        subtract(state.residuals, -step, rates, width)
        subtract(state.coefficients, -step, state.coefficient_rates, d)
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
        if leaving < d:
            position = _successor(rows, state, leaving, width, slack)
            if position < 0:
                return INFEASIBLE, length
            exchange(rows, state, leaving, position)
            leaving = position
        remove(state, d, leaving)
    return UNFINISHED, length


@entry_point
def follow_stretches(
    rows: PathRows,
    state: State,
    p: Floats,
    q: Floats,
    lengths: Floats,
    slack: float,
    events: int,
    largest_elbow: int,
    solutions: Floats,
) -> tuple[int, int]:
    """Follow each of `lengths` in turn, watching the first len(p) rows, while the elbow is small.

    Each row of `solutions` takes the duals, then the coefficients, at the end of its stretch.
    Returns the last status and the number recorded; `lengths` then holds what is left of each.
    """
    fixed, moving, left = flat(rows), flat(state), flat(lengths)
    for k in range(len(lengths)):
        status, left[k] = follow(fixed, moving, flat(p), flat(q), left[k], len(p), slack, events)
        if status != DONE or (k > 0 and moving.counts[0] > largest_elbow):
            return status, k
        solution = after(flat(solutions), k * (fixed.n + fixed.d))
        copy(solution, moving.duals, fixed.n)
        copy(after(solution, fixed.n), moving.coefficients, fixed.d)
    return DONE, len(lengths)
