"""The built-in scorecasters, compiled. Each is refitted on a sliding window at every step.

A kernel sets `forecasts[i]` to the forecast that follows `series[: first + i]`.
"""

import math

import numpy as np

from ....common.validation import Floats
from ..caching import compiled

__all__ = ["forecast_ar", "forecast_theta"]

_GOLDEN = (math.sqrt(5) - 1) / 2
_JITTER = 1e-10  # of the window's spread
_FLAT = 1e-9  # a slope or pivot below this is rounding


@compiled(error_model="numpy")
def forecast_ar(
    series: Floats, first: int, window: int, quantile: float, weights: Floats, forecasts: Floats
) -> None:
    """Forecast by autoregression: of a quantile, or of the mean if `quantile` is NaN.

    `weights` holds the last fit (the lags, oldest first, then the intercept of the standardised
    window), from which the next one starts.
    """
    order = len(weights) - 1
    for i in range(len(forecasts)):
        recent = series[max(0, first + i - window) : first + i]
        size, rows = len(recent), len(recent) - order
        centre = spread = 0.0
        for t in range(size):
            centre += (recent[t] - recent[-1]) / size
        centre += recent[-1]
        for t in range(size):
            spread += abs(recent[t] - centre) / size
        if spread == 0:
            forecasts[i] = centre
            weights[:] = 0.0
            continue
        # One row for each lag, one for the intercept and one for the response.
        table = np.ones((order + 2, rows))
        for t in range(rows):
            for j in range(order):
                table[j, t] = (recent[t + j] - centre) / spread
            table[order + 1, t] = (recent[t + order] - centre) / spread
        if math.isnan(quantile):
            _fit_mean(table, weights)
        else:
            _fit_quantile(table, quantile, weights)
        forecasts[i] = centre + spread * weights[order]
        for j in range(order):
            forecasts[i] += weights[j] * (recent[rows + j] - centre)


@compiled(error_model="numpy")
def _fit_mean(table: Floats, weights: Floats) -> None:
    """Solve the normal equations by elimination. A redundant covariate gets no weight."""
    count, rows = len(weights), table.shape[1]
    system = np.zeros((count, count + 1))
    for j in range(count):
        for k in range(count + 1):
            for t in range(rows):
                system[j, k] += table[j, t] * table[k, t]
    for j in range(count - 1, -1, -1):
        scale = 1 / system[j, j] if system[j, j] > _FLAT * rows else 0.0
        for k in range(count + 1):
            system[j, k] *= scale
        for other in range(count):
            factor = system[other, j] if other != j else 0.0
            for k in range(count + 1):
                system[other, k] -= factor * system[j, k]
    for j in range(count):
        weights[j] = system[j, count]


@compiled(error_model="numpy")
def _fit_quantile(table: Floats, quantile: float, weights: Floats) -> None:
    """Minimise the pinball loss exactly, by simplex steps from the given weights.

    The fit passes through the rows in `basis`. Moving along `edges[j]` lifts it by one at row
    `basis[j]` and holds it at the others; −1 marks an edge that no row holds yet. Each step takes
    the steepest edge to its lowest point. A jitter on the response breaks ties, and is taken out
    at the end.
    """
    count, rows = len(weights), table.shape[1]
    basis = np.full(count, -1)
    edges = np.zeros((count, count))
    residuals, lifts, distances = np.empty(rows), np.empty(rows), np.empty(rows)
    pull = np.empty(count)
    for t in range(rows):
        residuals[t] = table[count, t] + _JITTER * ((t * t * 2654435761 + t) % 1000003) / 1000003
    for j in range(count):
        edges[j, j] = 1.0
        for t in range(rows):
            residuals[t] -= weights[j] * table[j, t]
    # The loss's derivative at each row: 0 in the basis, and otherwise set by the row's side.
    sides = np.empty(rows)
    for t in range(rows):
        sides[t] = quantile if residuals[t] > 0 else quantile - 1

    for _ in range(50 * count + rows):
        for j in range(count):
            total = 0.0
            for t in range(rows):
                total += sides[t] * table[j, t]
            pull[j] = total
        slope, edge, sign = -_FLAT, -1, 0.0
        for j in range(count):
            along = 0.0
            for k in range(count):
                along += pull[k] * edges[j, k]
            up, down = (
                (1 - quantile - along, quantile + along) if basis[j] >= 0 else (-along, along)
            )
            if min(up, down) < slope:
                slope, edge, sign = min(up, down), j, 1.0 if up < down else -1.0
        if edge < 0:
            break

        lifts[:] = 0.0
        for j in range(count):
            component = sign * edges[edge, j]
            for t in range(rows):
                lifts[t] += component * table[j, t]
        for t in range(rows):
            approaching = sides[t] * lifts[t] > 0 and abs(lifts[t]) > _FLAT
            distances[t] = abs(residuals[t] / lifts[t]) if approaching else math.inf
        entering, distance = -1, 0.0
        while slope < -_FLAT:
            nearest, least = -1, math.inf
            for t in range(rows):
                if distances[t] < least:
                    nearest, least = t, distances[t]
            if nearest < 0:
                break
            entering, distance = nearest, least
            distances[entering] = math.inf
            sides[entering] = quantile - 1 if sides[entering] > 0 else quantile
            slope += abs(lifts[entering])
        if entering < 0:
            break

        for t in range(rows):
            residuals[t] -= distance * lifts[t]
        if basis[edge] >= 0:
            sides[basis[edge]] = quantile - 1 if sign > 0 else quantile
        basis[edge], sides[entering] = entering, 0.0
        for k in range(count):
            weights[k] += distance * sign * edges[edge, k]
            edges[edge, k] /= sign * lifts[entering]
        for j in range(count):
            if j != edge:
                lift = 0.0
                for k in range(count):
                    lift += edges[j, k] * table[k, entering]
                for k in range(count):
                    edges[j, k] -= lift * edges[edge, k]

    for j in range(count):
        if basis[j] >= 0:
            residual = table[count, basis[j]]
            for k in range(count):
                residual -= weights[k] * table[k, basis[j]]
            for k in range(count):
                weights[k] += residual * edges[j, k]


@compiled(error_model="numpy")
def forecast_theta(series: Floats, first: int, window: int, forecasts: Floats) -> None:
    """Forecast by the Theta method: exponential smoothing plus half the linear trend."""
    for i in range(len(forecasts)):
        recent = series[max(0, first + i - window) : first + i]
        size = len(recent)
        trend = 0.0
        for t in range(size):
            trend += (t - (size - 1) / 2) * (recent[t] - recent[0])
        trend *= 12 / (size * (size**2 - 1.0)) if size > 1 else 0.0
        smoothing = _best_smoothing(recent)
        drift = trend / 2 * (1 - (1 - smoothing) ** size) / smoothing
        forecasts[i] = _smooth(recent, smoothing)[1] + drift


@compiled()
def _best_smoothing(recent: Floats) -> float:
    """Minimise the one-step squared error: a coarse scan, then golden sections."""
    best, least = 0, math.inf
    for k in range(11):
        error = _smooth(recent, (k / 10) ** 2)[0]
        if error < least:
            best, least = k, error
    low, high = (max(best - 1, 0) / 10) ** 2, (min(best + 1, 10) / 10) ** 2
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = _smooth(recent, left)[0], _smooth(recent, right)[0]
    for _ in range(24):
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = _smooth(recent, left)[0]
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = _smooth(recent, right)[0]
    return (low + high) / 2


@compiled()
def _smooth(recent: Floats, smoothing: float) -> tuple[float, float]:
    """Return the sum of squared one-step errors, and the last level."""
    level, error = 0.0, 0.0
    for score in recent:
        change = score - recent[0]
        error += (change - level) ** 2
        level = (1 - smoothing) * level + smoothing * change
    return error, recent[0] + level
