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

# An estimate is mostly noise if the noise alone could move it further than this:
_POINTS = 0.1  # for a coverage. No share of rows is held to less.
_OF_VALUE, _OF_RANGE = 0.5, 0.2  # for anything else, the lesser of these


class _Noisy(NamedTuple):
    value: float
    sigma: float


class _Ratio(NamedTuple):
    """`reach` is half the interval's length before clipping, which can make it look short."""

    estimate: float
    interval: list[float]
    reach: float

    def entry(self, least: float = 0.0, most: float = _OF_RANGE) -> dict[str, Any]:
        """`least` and `most` limit the reach that is tolerated."""
        tolerated = min(max(_OF_VALUE * self.estimate, least), most)
        return {
            "estimate": self.estimate,
            "noise_interval": self.interval,
            "mostly_noise": self.reach > tolerated,
        }


def estimates(query: SurveyQuery, answer: NoisySum) -> dict[str, Any]:
    """Return each measure with its bars.

    `noise_interval` holds the value that the survey would give with no noise. `interval` also
    allows for which rows the sites happen to hold, as if the blocks were independent. An
    estimate that is `mostly_noise` is no finding.
    """
    vectors = query.vectors
    sigmas = vectors.split(np.full(query.length, answer.sigma))
    parts = {
        name: [_Noisy(*pair) for pair in zip(values.tolist(), sigmas[name].tolist(), strict=True)]
        for name, values in vectors.split(answer.values).items()
    }
    (blocks,) = parts["blocks"]
    points = _POINTS / (vectors.coverage.high - vectors.coverage.low)
    measures = {
        "coverage": _mean(parts["coverage"], blocks, vectors.coverage, points, points),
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
            {"from": low, "below": high, **_ratio(share, blocks, 0.0).entry(_POINTS)}
            for low, high, share in bins
        ],
        "group_coverage": {
            name: _ratio(excess, rows, vectors.coverage.default).entry(_POINTS, _POINTS)
            for name, excess, rows in groups
        },
    }


def _mean(pair: list[_Noisy], blocks: _Noisy, scale: Scale, *tolerated: float) -> dict[str, Any]:
    first, second = pair
    default, count = scale.unit(scale.default), max(blocks.value, 1.0)
    in_units = _ratio(first, blocks, default)
    mean = in_units.estimate
    # E[x²] − E[x]², from the sum of 2x(1 − x). With under two blocks, the largest possible.
    variance = mean * (1 - mean) - default * (1 - default) - second.value / (2 * count)
    variance = min(max(variance * count / (count - 1), 0.0), 0.25) if count > 1.5 else 0.25
    widened = _Noisy(first.value, math.sqrt(first.sigma**2 + count * variance))
    entry = in_units.entry(*tolerated) | {"interval": _ratio(widened, blocks, default).interval}
    for name in ("estimate", "noise_interval", "interval"):
        entry[name] = (scale.low + (scale.high - scale.low) * np.array(entry[name])).tolist()
    return entry | {"clipped_to": [scale.low, scale.high]}


def _ratio(top: _Noisy, bottom: _Noisy, offset: float) -> _Ratio:
    """Estimate offset + top / bottom, known to lie in [0, 1], with Fieller's interval.

    That is the hull of the r with (top − r·bottom)² ≤ z²(σ_top² + r²σ_bottom²), which holds the
    noise-free ratio with the stated chance, however noisy the denominator is.
    """
    a = bottom.value**2 - (_Z * bottom.sigma) ** 2
    if a <= 0 or bottom.value <= 0:
        ratio = top.value / max(bottom.value, _Z * bottom.sigma, 1e-9)
        middle, reach = 0.0, math.inf
    else:
        ratio, middle = top.value / bottom.value, top.value * bottom.value / a
        reach = _Z * math.sqrt(a * top.sigma**2 + (top.value * bottom.sigma) ** 2) / a
    ends = [middle - reach, middle + reach]
    estimate, *interval = np.clip(offset + np.array([ratio, *ends]), 0, 1).tolist()
    # With no noise, an empty group's ratio is unknown too, but noise is not the cause.
    return _Ratio(estimate, interval, reach if top.sigma else 0.0)
