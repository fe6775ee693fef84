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

from numba import njit

from ....common.validation import Floats, Ints
from .problem import RIDGE

__all__ = [
    "Rows",
    "State",
    "append",
    "compiled",
    "exchange",
    "extend_factor",
    "remove",
    "solve",
]

# Nothing here allocates, so reference counting is off: on short paths it would be the main cost.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
compiled = njit(cache=True, _nrt=False, no_cfunc_wrapper=True, **_OPTIONS)

_LARGEST_LOADING = 4.0  # a row with a larger one joins the basis, which keeps it well conditioned


class Rows(NamedTuple):
    """What is fixed along a path."""

    gram: Floats  # some rows of the kernel matrix
    slots: Ints  # where each row is in `gram`, or -1
    features: Floats  # (d, n)
    lower: Floats
    upper: Floats


class State(NamedTuple):
    """A solution, its elbow's factorisation, and its latest rates of change."""

    duals: Floats
    residuals: Floats  # λ (score − fit)
    sides: Floats  # -1 left, 0 elbow, 1 right
    coefficients: Floats  # λη
    elbow: Ints
    counts: Ints  # rows in the elbow, how many of them are factored, events so far
    inverse: Floats  # of the basis's features
    loadings: Floats
    factor: Floats  # lower triangle, row after row
    dual_rates: Floats  # by position in the elbow
    coefficient_rates: Floats
    residual_rates: Floats
    scratch: Floats  # (2, capacity)


@compiled
def _load(rows: Rows, state: State, position: int) -> None:
    d, row = len(state.coefficients), state.elbow[position]
    for b in range(d):
        total = 0.0
        for c in range(d):
            total += rows.features[c, row] * state.inverse[c, b]
        state.loadings[position, b] = total


@compiled
def extend_factor(rows: Rows, state: State) -> None:
    """Add to the Cholesky factor each elbow row that it lacks."""
    d, elbow, loadings, factor = len(state.coefficients), state.elbow, state.loadings, state.factor
    projected = state.scratch[0]
    for j in range(max(d, state.counts[1]), state.counts[0]):
        _load(rows, state, j)
        for i in range(j + 1):
            kernel = rows.gram[rows.slots[elbow[i]]]
            total = kernel[elbow[j]]
            for b in range(d):
                total -= loadings[j, b] * kernel[elbow[b]]
            projected[i] = total
        for b in range(d):
            projected[b] -= RIDGE * loadings[j, b]
        projected[j] += RIDGE
        new = factor[(j - d) * (j - d + 1) // 2 :]
        for i in range(j - d + 1):
            old = factor[i * (i + 1) // 2 :]
            total = projected[d + i]
            for b in range(d):
                total -= loadings[d + i, b] * projected[b]
            for k in range(i):
                total -= old[k] * new[k]
            new[i] = total / old[i] if i < j - d else math.sqrt(max(total, RIDGE))
    state.counts[1] = state.counts[0]


@compiled
def exchange(rows: Rows, state: State, b: int, position: int) -> None:
    """Swap basis row b with the elbow row at `position`."""
    d, inverse = len(state.coefficients), state.inverse
    _load(rows, state, position)
    loading = state.loadings[position]
    for c in range(d):
        scaled = inverse[c, b] / loading[b]
        for other in range(d):
            inverse[c, other] -= scaled * loading[other]
        inverse[c, b] = scaled
    state.elbow[b], state.elbow[position] = state.elbow[position], state.elbow[b]
    state.counts[1] = 0


@compiled
def append(rows: Rows, state: State, row: int) -> None:
    """Put a row in the elbow."""
    position = state.counts[0]
    state.elbow[position] = row
    state.counts[0] += 1
    _load(rows, state, position)
    largest, where = _LARGEST_LOADING, -1
    for b in range(len(state.coefficients)):
        if abs(state.loadings[position, b]) > largest:
            largest, where = abs(state.loadings[position, b]), b
    if where >= 0:
        exchange(rows, state, where, position)


@compiled
def remove(state: State, position: int) -> None:
    """Take a row that is not in the basis out of the elbow, by Givens rotations."""
    d, size, factor = len(state.coefficients), state.counts[0], state.factor
    for i in range(position, size - 1):
        state.elbow[i] = state.elbow[i + 1]
        for b in range(d):
            state.loadings[i, b] = state.loadings[i + 1, b]
    state.counts[0] = size - 1
    if state.counts[1] < size:
        state.counts[1] = 0
        return
    state.counts[1] = size - 1
    gone, cosines, sines = position - d, state.scratch[0], state.scratch[1]
    for i in range(gone + 1, size - d):
        old, new = factor[i * (i + 1) // 2 :], factor[i * (i - 1) // 2 :]
        for k in range(gone):
            new[k] = old[k]
        carried = old[gone]
        for k in range(gone, i - 1):
            new[k] = cosines[k] * carried + sines[k] * old[k + 1]
            carried = cosines[k] * old[k + 1] - sines[k] * carried
        length = math.sqrt(carried * carried + old[i] * old[i])
        cosines[i - 1], sines[i - 1] = carried / length, old[i] / length
        new[i - 1] = length


@compiled
def solve(rows: Rows, state: State, p: Floats, q: Floats) -> None:
    """Set the rates of the elbow's duals and of the coefficients."""
    d, size, elbow = len(state.coefficients), state.counts[0], state.elbow
    x, loadings, unmet = state.dual_rates, state.loadings, state.scratch[0]
    for i in range(size):
        unmet[i] = p[elbow[i]]
    for b in range(d):
        total = 0.0
        for c in range(d):
            total += state.inverse[c, b] * q[c]
        x[b] = total
        kernel = rows.gram[rows.slots[elbow[b]]]
        for i in range(size):
            unmet[i] -= total * kernel[elbow[i]]
        unmet[b] -= total * RIDGE
    free = x[d:]
    for i in range(size - d):
        line = state.factor[i * (i + 1) // 2 :]
        total = unmet[d + i]
        for b in range(d):
            total -= loadings[d + i, b] * unmet[b]
        for k in range(i):
            total -= line[k] * free[k]
        free[i] = total / line[i]
    for i in range(size - d - 1, -1, -1):
        line = state.factor[i * (i + 1) // 2 :]
        rate = free[i] / line[i]
        free[i] = rate
        for k in range(i):
            free[k] -= line[k] * rate
        for b in range(d):
            x[b] -= loadings[d + i, b] * rate
    for b in range(d):
        kernel = rows.gram[rows.slots[elbow[b]]]
        total = p[elbow[b]] - RIDGE * x[b]
        for i in range(size):
            total -= kernel[elbow[i]] * x[i]
        unmet[b] = total
    for c in range(d):
        total = 0.0
        for b in range(d):
            total += state.inverse[c, b] * unmet[b]
        state.coefficient_rates[c] = total
