"""DP-FedAvg quantile regression: how far below and above each prediction the truth falls.

Every starting value is post-processing of earlier rounds, and the shares add to 1 at most.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from ....common.conformal.descent import ROUNDS, ShapeDescent, tail_share
from ....common.conformal.task import Task
from ....common.messages.adapting import LearntShape
from ....common.messages.settings import Settings
from ....common.queries import PredictionHistogram, ScoreHistogram, ShapeGradient
from ....common.validation import Floats
from ...federation import Federation, NoisySum
from .locating import Spread, wide_edges

__all__ = ["learn_shape"]

_SHARE = 0.05  # of the budget, for each of the first three histograms
_ZOOM_SHARE, _MOST_ZOOMS = 0.025, 6  # crowded rows stand out, so they take less
_RANKS = np.array([0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98])
_ZOOM_RANKS = (np.arange(24) + 0.5) / 24


def learn_shape(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[LearntShape, dict[str, Any]]:
    """Return the shape, and details for the report."""
    sites, rounds, tail = federation.sites, settings.rounds or ROUNDS, tail_share(settings.alpha)
    federation.expect(rounds + 3)
    radius = _radius(federation, task, tail, _SHARE * rho)
    found = None if radius is None else _predictions(federation, task, radius, rho)
    if radius is None or found is None:
        return LearntShape(sites=sites), {
            "protocol": "local",
            "summary": "The run stopped early, and each site adapts alone.",
            "cautions": ["The noise drowns these few rows, so joining gains nothing."],
        }
    spread, spent = found
    histograms = sum(not past.void for past in federation.rounds)
    typical = spread.quantiles((np.arange(200) + 0.5) / 200)
    descent = ShapeDescent(typical, max(spread.counts.sum(), 1), radius, tail)
    federation.expect(rounds)
    iterates = [descent.shape]
    for _ in range(rounds):
        # Averaging the sites' single steps by their rows is one step along their summed gradients.
        query = ShapeGradient(task=task, shape=descent.shape, tail=tail)
        noisy = federation.total(query, (1 - _SHARE - spent) * rho / rounds)
        descent.step(noisy.values, noisy.sigma)
        iterates.append(descent.shape)
    return LearntShape(shape=descent.shape, worth=descent.worth, sites=sites), {
        "protocol": "dp-fedavg",
        "summary": f"DP-FedAvg learnt the shape of the errors in {rounds} rounds, after "
        f"{histograms} histograms. With its noise it is worth about {descent.worth:,.0f} rows. "
        "Each site scales it on its own rows.",
        "iterates": [[shape.below, shape.above] for shape in iterates],
    }


def _radius(federation: Federation, task: Task, tail: float, rho: float) -> float | None:
    """Return a constant radius to start from, by the upper quartile, which noise moves little."""
    edges = wide_edges(1e-9 * (task.bounds[1] - task.bounds[0]), 18)  # the range may be far off
    noisy = federation.total(ScoreHistogram(task=task, edges=tuple(edges.tolist())), rho)
    if (residuals := Spread.first(edges, noisy)) is None:
        return None
    normal = NormalDist().inv_cdf
    return float(residuals.quantiles(0.75)) * normal(1 - tail) / normal(0.875)


def _predictions(
    federation: Federation, task: Task, radius: float, rho: float
) -> tuple[Spread, float] | None:
    """Return where the predictions lie, and the share of the budget that finding them took."""

    def count(edges: Floats, share: float) -> NoisySum:
        query = PredictionHistogram(task=task, edges=tuple(edges.tolist()))
        return federation.total(query, share * rho)

    positive = wide_edges(radius / 4, 7)
    edges = np.array([*-positive[::-1], 0, *positive])
    if (spread := Spread.first(edges, count(edges, _SHARE))) is None:
        return None
    edges = np.unique(spread.quantiles(_RANKS))
    spread, zooms = spread.recounted(edges, count(edges, _SHARE)), 0
    while zooms < _MOST_ZOOMS and spread.crowded(radius / 100):
        edges = np.unique(spread.quantiles(_ZOOM_RANKS))
        spread, zooms = spread.recounted(edges, count(edges, _ZOOM_SHARE)), zooms + 1
    return spread, 2 * _SHARE + zooms * _ZOOM_SHARE
