"""The elbow's linear system, compiled, and its factorisation as rows come and go.

Between events, the elbow's duals and the linear coefficients move at the rates x and y that solve

    K_EE x + Φ_E y = p_E,    Φ_Eᵀ x = q.

The elbow's first d rows, the basis, have independent features and meet the second equation. Every
other row's features are a combination of theirs (its loadings). That leaves a positive definite
system in the other rows, whose Cholesky factor is updated in O(|E|²) an event. An exchange of
basis rows, about d in |E| of the events, rebuilds it.
"""

import math
from typing import NamedTuple

from ....common.validation import Floats, Ints
from .compiling import NONE, after, inner, vectorised
from .problem import RIDGE

__all__ = [
    "PathRows",
    "State",
    "append",
    "copy",
    "dot",
    "exchange",
    "extend_factor",
    "gathered_dot",
    "remove",
    "solve",
    "subtract",
]

_LARGEST_LOADING = 4.0  # a row with a larger one joins the basis, which keeps it well conditioned


class PathRows(NamedTuple):
    """What is fixed along a path: n rows, with d features."""

    n: int
    d: int
    gram: Floats  # some rows of the kernel matrix
    slots: Ints  # where each row is in `gram`, or -1
    features: Floats  # (d, n)
    lower: Floats
    upper: Floats


class State(NamedTuple):
    """A solution, its elbow's factorisation, and its latest rates of change."""

    capacity: int  # of the elbow
    duals: Floats
    residuals: Floats  # λ (score − fit)
    sides: Floats  # -1 left, 0 elbow, 1 right
    coefficients: Floats  # λη
    elbow: Ints
    counts: Ints  # rows in the elbow, how many of them are factored, events so far
    inverse: Floats  # (d, d), of the basis's features
    loadings: Floats  # (capacity, d)
    factor: Floats  # lower triangle, row after row
    dual_rates: Floats  # by position in the elbow
    coefficient_rates: Floats
    residual_rates: Floats
    scratch: Floats  # (2, capacity)


@vectorised
def dot(left: Floats, right: Floats, count: int) -> float:
    """Return left · right."""
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@inner
def gathered_dot(left: Floats, which: Ints, right: Floats, count: int) -> float:
    """Return left[which] · right."""
    total = 0.0
    for i in range(count):
        total += left[which[i]] * right[i]
    return total


@vectorised
def subtract(target: Floats, weight: float, values: Floats, count: int) -> None:
    """Take weight × values from the target."""
    for i in range(count):
        target[i] -= weight * values[i]


@inner
def copy(target: Floats, source: Floats, count: int) -> None:
    """Copy values, first to last."""
    for i in range(count):
        target[i] = source[i]


@inner
def _load(rows: PathRows, state: State, position: int) -> Floats:
    """Compute and return the loadings of the elbow row at `position`."""
    d, loading = rows.d, after(state.loadings, position * rows.d)
    for b in range(d):
        loading[b] = 0.0
    for c in range(d):
        feature = rows.features[c * rows.n + state.elbow[position]]
        subtract(loading, -feature, after(state.inverse, c * d), d)
    return loading


@inner
def extend_factor(rows: PathRows, state: State) -> None:
    """Add to the Cholesky factor each elbow row that it lacks."""
    d, elbow, projected = rows.d, state.elbow, state.scratch
    for j in range(max(d, state.counts[1]), state.counts[0]):
        loading = _load(rows, state, j)
        for i in range(j + 1):
            kernel = after(rows.gram, rows.slots[elbow[i]] * rows.n)
            projected[i] = kernel[elbow[j]] - gathered_dot(kernel, elbow, loading, d)
        subtract(projected, RIDGE, loading, d)
        projected[j] += RIDGE
        new = after(state.factor, (j - d) * (j - d + 1) >> 1)
        for i in range(j - d + 1):
            old = after(state.factor, i * (i + 1) >> 1)
            total = projected[d + i] - dot(after(state.loadings, (d + i) * d), projected, d)
            total -= dot(old, new, i)
            new[i] = total / old[i] if i < j - d else math.sqrt(max(total, RIDGE))
    state.counts[1] = state.counts[0]


@inner
def exchange(rows: PathRows, state: State, b: int, position: int) -> None:
    """Swap basis row b with the elbow row at `position`."""
    loading = _load(rows, state, position)
    for c in range(rows.d):
        line = after(state.inverse, c * rows.d)
        scaled = line[b] / loading[b]
        subtract(line, scaled, loading, rows.d)
        line[b] = scaled
    state.elbow[b], state.elbow[position] = state.elbow[position], state.elbow[b]
    state.counts[1] = 0


@inner
def append(rows: PathRows, state: State, row: int) -> None:
    """Put a row in the elbow."""
    position = state.counts[0]
    state.elbow[position] = row
    state.counts[0] += 1
    loading, largest, where = _load(rows, state, position), _LARGEST_LOADING, NONE
    for b in range(rows.d):
        if abs(loading[b]) > largest:
            largest, where = abs(loading[b]), b
    if where >= 0:
        exchange(rows, state, where, position)


@inner
def remove(state: State, d: int, position: int) -> None:
    """Take a row that is not in the basis out of the elbow, by Givens rotations."""
    size, loadings = state.counts[0], after(state.loadings, position * d)
    for i in range(position, size - 1):
        state.elbow[i] = state.elbow[i + 1]
    copy(loadings, after(loadings, d), (size - 1 - position) * d)
    state.counts[0] = size - 1
    if state.counts[1] < size:
        state.counts[1] = 0
        return
    state.counts[1] = size - 1
    gone, cosines, sines = position - d, state.scratch, after(state.scratch, state.capacity)
    for i in range(gone + 1, size - d):
        new = after(state.factor, i * (i - 1) >> 1)
        old = after(new, i)
        copy(new, old, gone)
        carried = old[gone]
        for k in range(gone, i - 1):
            new[k] = cosines[k] * carried + sines[k] * old[k + 1]
            carried = cosines[k] * old[k + 1] - sines[k] * carried
        length = math.sqrt(carried * carried + old[i] * old[i])
        cosines[i - 1], sines[i - 1] = carried / length, old[i] / length
        new[i - 1] = length


@inner
def solve(rows: PathRows, state: State, p: Floats, q: Floats) -> None:
    """Set the rates of the elbow's duals and of the coefficients."""
    d, size, elbow = rows.d, state.counts[0], state.elbow
    x, free, unmet = state.dual_rates, after(state.dual_rates, d), state.scratch
    for b in range(d):
        x[b] = 0.0
    for c in range(d):
        subtract(x, -q[c], after(state.inverse, c * d), d)
    for i in range(size):
        kernel = after(rows.gram, rows.slots[elbow[i]] * rows.n)
        unmet[i] = p[elbow[i]] - gathered_dot(kernel, elbow, x, d)
    subtract(unmet, RIDGE, x, d)
    for i in range(size - d):
        line = after(state.factor, i * (i + 1) >> 1)
        total = unmet[d + i] - dot(after(state.loadings, (d + i) * d), unmet, d)
        free[i] = (total - dot(line, free, i)) / line[i]
    for i in range(size - d - 1, -1, -1):
        line = after(state.factor, i * (i + 1) >> 1)
        free[i] /= line[i]
        subtract(free, free[i], line, i)
        subtract(x, free[i], after(state.loadings, (d + i) * d), d)
    for b in range(d):
        kernel = after(rows.gram, rows.slots[elbow[b]] * rows.n)
        unmet[b] = p[elbow[b]] - RIDGE * x[b] - gathered_dot(kernel, elbow, x, size)
    for c in range(d):
        state.coefficient_rates[c] = dot(after(state.inverse, c * d), unmet, d)
