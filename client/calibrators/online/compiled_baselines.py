"""The ACI and PID recursions, compiled, with the calling convention of `compiled_descent`."""

import math

import numpy as np

from ....common.validation import Floats
from ..caching import compiled

__all__ = ["adapt_level", "control"]

_ROUNDING = 1e-13  # as in `conformal_rank`, which compiled code cannot call


@compiled()
def adapt_level(
    scores: Floats,
    forecasts: Floats,
    features: Floats,
    thresholds: Floats,
    constants: Floats,
    counts: Floats,
    level: Floats,
    recent: Floats,
    ranked: Floats,
) -> None:
    """Run ACI. `recent` is a ring of the latest scores, and `ranked` holds them in order."""
    alpha, rate, decay, max_score = constants
    steps, window = int(counts[0]), len(recent)
    for t in range(len(scores)):
        score, held = scores[t], min(steps, window)
        rank = (1 - level[0]) * (held + 1) * (1 - _ROUNDING)
        if rank > held:
            thresholds[t] = max_score
        elif rank <= 0:
            thresholds[t] = -math.inf
        else:
            thresholds[t] = min(ranked[math.ceil(rank) - 1], max_score)
        if math.isnan(score):
            continue
        missed = score > thresholds[t]
        level[0] += rate * (steps + 1.0) ** -decay * (alpha - missed)

        # Slide the gap that the oldest score leaves to where the new one belongs.
        gap = held if held < window else int(np.searchsorted(ranked, recent[steps % window]))
        while gap > 0 and ranked[gap - 1] > score:
            ranked[gap] = ranked[gap - 1]
            gap -= 1
        while gap + 1 < held and ranked[gap + 1] < score:
            ranked[gap] = ranked[gap + 1]
            gap += 1
        ranked[gap] = recent[steps % window] = score
        steps += 1
        counts[1] += missed
    counts[0] = steps


@compiled()
def control(
    scores: Floats,
    forecasts: Floats,
    features: Floats,
    thresholds: Floats,
    constants: Floats,
    counts: Floats,
    terms: Floats,
    recent: Floats,
) -> None:
    """Run PID control. A NaN gain stands for the largest absolute score so far."""
    alpha, rate, decay, gain, saturation, max_score = constants
    steps, misses = int(counts[0]), counts[1]
    proportional, largest = terms
    for t in range(len(scores)):
        score = scores[t]
        angle = (misses - alpha * steps) * math.log(steps) / (steps * saturation) if steps else 0.0
        if gain == 0:
            integral = 0.0
        elif abs(angle) >= math.pi / 2:
            integral = math.copysign(math.inf, angle)
        else:
            integral = (largest if math.isnan(gain) else gain) * math.tan(angle)
        forecast = forecasts[t] if len(forecasts) else 0.0
        thresholds[t] = min(proportional + integral + forecast, max_score)
        if math.isnan(score):
            continue
        missed = score > thresholds[t]
        recent[steps % len(recent)] = score
        steps += 1
        misses += missed
        low = high = score
        for j in range(min(steps, len(recent))):
            low, high = min(low, recent[j]), max(high, recent[j])
        proportional += rate * float(steps) ** -decay * (high - low) * (missed - alpha)
        largest = max(largest, abs(score))
    counts[0], counts[1] = steps, misses
    terms[0], terms[1] = proportional, largest
