"""Algorithm 1, batched projected online gradient descent on the pinball loss, compiled.

Every kernel writes the threshold issued before each score into `thresholds`, and changes its state
arrays in place. A NaN score gets a threshold and changes nothing. Streaming and `run` share these
kernels, so they agree to the last bit.
"""

import math

import numpy as np

from ....common.validation import Floats
from ..caching import compiled

__all__ = ["decay_factors", "descend", "descend_short", "loss_and_coverage"]

_MEMORY = 50  # the steps over which standardisation averages
_CLIP = 10.0  # the largest standardised covariate
_SERIES_FROM, _SERIES_STRIDE, _SERIES_TERMS = 2048, 32, 9


@compiled(error_model="numpy")
def decay_factors(first: int, count: int, decay: float) -> Floats:
    """Return t^−decay for `count` steps from t = `first`, or nothing for a fixed rate.

    A power costs more than a whole step of descent. So late factors come from one power in every
    32 steps and the binomial series around it, whose remainder is below 64^−9. Each factor depends
    on t alone, and not on where the call starts.
    """
    factors = np.empty(count if decay > 0 else 0)
    if decay == 0:
        return factors
    done = max(0, min(count, _SERIES_FROM - first))
    for i in range(done):
        factors[i] = float(first + i) ** -decay
    terms = np.ones(_SERIES_TERMS)
    for k in range(1, _SERIES_TERMS):
        terms[k] = terms[k - 1] * (1 - decay - k) / k
    while done < count:
        past = (first + done) % _SERIES_STRIDE
        anchor = float(first + done - past)
        power, inverse = anchor**-decay, 1 / anchor
        block = factors[done : done + _SERIES_STRIDE - past]
        for i in range(len(block)):
            series = 0.0
            for k in range(_SERIES_TERMS - 1, -1, -1):
                series = series * ((past + i) * inverse) + terms[k]
            block[i] = power * series
        done += len(block)
    return factors


@compiled(error_model="numpy")
def descend(
    scores: Floats,
    forecasts: Floats,
    features: Floats,
    thresholds: Floats,
    constants: Floats,
    counts: Floats,
    theta: Floats,
    lags: Floats,
    gradient: Floats,
    centre: Floats,
    spread: Floats,
) -> None:
    """Run Algorithm 1 with every option.

    `theta` weighs the lags (oldest first), the features and the bias. `centre` and `spread` hold
    the score's entry and then each feature's; they stay at 0 and 1 unless standardising.
    """
    alpha, rate, decay, bias, batch_size, radius, lowest, highest, standardize = constants
    steps, misses, idle, reach = int(counts[0]), counts[1], counts[2], counts[3]
    order, last, batch = len(lags), len(theta) - 1, int(batch_size)
    factors = decay_factors(steps // batch + 1, len(scores) // batch + 1, decay)
    filled, updates = steps % batch, 0
    covariates = np.empty(last + 1)
    covariates[last] = bias

    for t in range(len(scores)):
        score = scores[t]
        forecast = forecasts[t] if len(forecasts) else 0.0
        for j in range(last):
            value = lags[j] if j < order else features[t, j - order]
            if standardize:
                column = max(0, j - order + 1)
                value = (value - centre[column]) / spread[column] if spread[column] > 0 else 0.0
                value = min(max(value, -_CLIP), _CLIP)
            covariates[j] = value
        learned = 0.0
        for j in range(last):
            learned += theta[j] * covariates[j]
        ready = steps >= order and spread[0] > 0
        tracked = learned + theta[last] * bias if ready else 0.0
        thresholds[t] = forecast + centre[0] + spread[0] * tracked
        if math.isnan(score):
            continue

        missed = score > thresholds[t]
        misses += missed
        steps += 1
        if ready:
            reach = max(reach, abs((score - forecast - centre[0]) / spread[0] - learned))
            for j in range(last + 1):
                gradient[j] += (missed - alpha) * covariates[j]
        else:
            idle += 1

        filled += 1
        if filled == batch:
            step = (rate * factors[updates] if decay > 0 else rate) / batch
            norm = 0.0
            for j in range(last + 1):
                theta[j] += step * gradient[j]
                gradient[j] = 0.0
            for j in range(last):
                theta[j] = min(max(theta[j], lowest), highest)
                norm += theta[j] ** 2
            if norm > radius**2:
                for j in range(last):
                    theta[j] *= radius / math.sqrt(norm)
            filled, updates = 0, updates + 1

        for j in range(order):
            lags[j] = lags[j + 1] if j + 1 < order else score
        if standardize:
            for j in range(len(centre)):
                deviation = (features[t, j - 1] if j else score - forecast) - centre[j]
                centre[j] += deviation / min(steps, _MEMORY)
                if steps > 1:
                    spread[j] += (abs(deviation) - spread[j]) / min(steps - 1, _MEMORY)
                if spread[j] > 0:
                    # On a constant stretch, rounding must not come to hide θ from the threshold.
                    spread[j] = max(spread[j], 1e-12 * abs(centre[j] if j else score), 1e-150)
    counts[0], counts[1], counts[2], counts[3] = steps, misses, idle, reach


@compiled(error_model="numpy")
def descend_short(
    scores: Floats,
    forecasts: Floats,
    features: Floats,
    thresholds: Floats,
    constants: Floats,
    counts: Floats,
    theta: Floats,
    lags: Floats,
) -> None:
    """Run `descend` for at most two lags and no other option, with the state in registers."""
    alpha, rate, decay, bias = constants[0], constants[1], constants[2], constants[3]
    first, misses, idle, reach = int(counts[0]), int(counts[1]), int(counts[2]), counts[3]
    order, steps = len(lags), first
    factors = decay_factors(first + 1, len(scores), decay)
    older, older_weight = (lags[0], theta[0]) if order == 2 else (0.0, 0.0)
    newer, newer_weight = (lags[-1], theta[-2]) if order >= 1 else (0.0, 0.0)
    bias_weight = theta[-1]

    for t in range(len(scores)):
        score = scores[t]
        learned = older_weight * older + newer_weight * newer
        threshold = learned + bias_weight * bias
        if steps < order:
            threshold = 0.0
        thresholds[t] = threshold
        if math.isnan(score):
            continue
        if steps < order:
            misses += score > threshold
            idle += 1
        else:
            step = rate * factors[np.uint64(steps - first)] if decay > 0 else rate
            reach = max(reach, abs(score - learned))
            # Two branches, so that the processor starts the next step before this one is decided.
            if score > threshold:
                misses += 1
                older_weight += step * ((1 - alpha) * older)
                newer_weight += step * ((1 - alpha) * newer)
                bias_weight += step * ((1 - alpha) * bias)
            else:
                older_weight -= step * (alpha * older)
                newer_weight -= step * (alpha * newer)
                bias_weight -= step * (alpha * bias)
        steps += 1
        older = newer if order == 2 else 0.0
        newer = score if order >= 1 else 0.0

    if order == 2:
        lags[0], theta[0] = older, older_weight
    if order >= 1:
        lags[-1], theta[-2] = newer, newer_weight
    theta[-1] = bias_weight
    counts[0], counts[1], counts[2], counts[3] = steps, misses, idle, reach


@compiled(fastmath={"reassoc", "nsz"})
def loss_and_coverage(scores: Floats, thresholds: Floats, alpha: float) -> tuple[float, float]:
    """Return the mean pinball loss and the coverage, in one pass. No score may be missing."""
    loss, covered = 0.0, 0.0
    for t in range(len(scores)):
        excess = scores[t] - thresholds[t]
        loss += excess * (1 - alpha if excess > 0 else -alpha)
        covered += 1.0 if excess <= 0 else 0.0
    return loss / len(scores), covered / len(scores)
