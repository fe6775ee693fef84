"""From a noisy sum of blocks' vectors to estimates with error bars."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ....common.queries.block_vectors import Scale
from ....common.queries.survey import SurveyQuery
from ...federation import NoisySum

__all__ = ["CONFIDENCE", "estimates"]

CONFIDENCE = 0.95
_Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


class _Noisy(NamedTuple):
    value: float
    sigma: float


def estimates(query: SurveyQuery, answer: NoisySum) -> dict[str, Any]:
    """Return each measure with its bars.

    `noise_interval` holds the value that the survey would give with no noise. `interval` also
    allows for which rows the sites happen to hold, as if the blocks were independent.
    """
    vectors = query.vectors
    sigmas = vectors.split(np.full(query.length, answer.sigma))
    parts = {
        name: [_Noisy(*pair) for pair in zip(values.tolist(), sigmas[name].tolist(), strict=True)]
        for name, values in vectors.split(answer.values).items()
    }
    (blocks,) = parts["blocks"]
    measures = {
        "coverage": _mean(parts["coverage"], blocks, vectors.coverage),
        "mean_size": _mean(parts["size"], blocks, vectors.size),
        "pinball_loss": _mean(parts["loss"], blocks, vectors.loss),
    }
    bins = zip((0.0, *vectors.edges), (*vectors.edges, math.inf), parts["histogram"], strict=True)
    groups = zip(
        query.task.groups, parts.get("group_excess", []), parts.get("group_rows", []), strict=True
    )
    return {
        **{name: measure["estimate"] for name, measure in measures.items()},
        "measures": measures,
        "usable_blocks": {"estimate": max(blocks.value, 0.0), "sigma": blocks.sigma},
        "size_histogram": [
            {"from": low, "below": high, **_ratio(share, blocks, 0.0)} for low, high, share in bins
        ],
        "group_coverage": {
            name: _ratio(excess, rows, vectors.coverage.default) for name, excess, rows in groups
        },
    }


def _mean(pair: list[_Noisy], blocks: _Noisy, scale: Scale) -> dict[str, Any]:
    first, second = pair
    default, count = scale.unit(scale.default), max(blocks.value, 1.0)
    in_units = _ratio(first, blocks, default)
    mean = in_units["estimate"]
    # E[x²] − E[x]², from the sum of 2x(1 − x). With under two blocks, the largest possible.
    variance = mean * (1 - mean) - default * (1 - default) - second.value / (2 * count)
    variance = min(max(variance * count / (count - 1), 0.0), 0.25) if count > 1.5 else 0.25
    widened = _Noisy(first.value, math.sqrt(first.sigma**2 + count * variance))
    in_units["interval"] = _ratio(widened, blocks, default)["noise_interval"]
    span = scale.high - scale.low
    restored = {name: (scale.low + span * np.array(x)).tolist() for name, x in in_units.items()}
    return restored | {"clipped_to": [scale.low, scale.high]}


def _ratio(top: _Noisy, bottom: _Noisy, offset: float) -> dict[str, Any]:
    """Estimate offset + top / bottom, known to lie in [0, 1], with Fieller's interval.

    That is the hull of the r with (top − r·bottom)² ≤ z²(σ_top² + r²σ_bottom²), which holds the
    noise-free ratio with the stated chance, however noisy the denominator is.
    """
    a = bottom.value**2 - (_Z * bottom.sigma) ** 2
    if a <= 0 or bottom.value <= 0:
        ratio = top.value / max(bottom.value, _Z * bottom.sigma, 1e-9)
        ends = [-math.inf, math.inf]
    else:
        ratio, middle = top.value / bottom.value, top.value * bottom.value / a
        reach = _Z * math.sqrt(a * top.sigma**2 + (top.value * bottom.sigma) ** 2) / a
        ends = [middle - reach, middle + reach]
    estimate, *interval = np.clip(offset + np.array([ratio, *ends]), 0, 1).tolist()
    return {"estimate": estimate, "noise_interval": interval}
