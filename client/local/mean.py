"""The model that centres the intervals, for a table with no prediction column.

It is a ridge regression on terms that leave-one-out error chooses. The choice sees only the rows
that the model is fitted on, so to any other rows the result is one fixed function.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from ...common.validation import Floats
from ..calibrators.kernels import median_gamma
from ..calibrators.saving import Matrix, Vector

__all__ = ["MeanModel"]

_PENALTIES = np.geomspace(1e-3, 1e4, 15)
_QUINTILES = (0.2, 0.4, 0.6, 0.8)
_CURVED_COLUMNS = (1, 3, 25)  # how many columns get hinges, the most curved first
_SHARPNESS = (1, 4)  # of the bumps, as multiples of the median heuristic's γ
_MOST_ANCHORS = 100
_CHUNK = 2**14


@dataclass(frozen=True)
class MeanModel:
    """A weighted sum of the features, of hinges, and of Gaussian bumps around some rows.

    Hinge i is max(0, x[hinged[i]] − knots[i]). A bump is exp(−γ‖scales · (x − anchor)‖²).
    """

    anchors: Matrix
    gamma: float
    weights: Vector
    intercept: float
    hinged: list[int] | None = None
    knots: Vector | None = None
    scales: Vector | None = None

    @classmethod
    def fit(cls, points: Floats, targets: Floats, *, bumps: bool = True) -> tuple[Self, Floats]:
        """Return the model and its leave-one-out residuals. Without `bumps` it is linear."""
        best = cls(points[:0], 1.0, np.zeros(0), 0.0)._refitted(points, targets)
        if not bumps:
            return best

        def better(**terms: Any) -> tuple[Self, Floats]:
            trial = replace(best[0], **terms)._refitted(points, targets)
            return min(best, trial, key=lambda fit: np.abs(fit[1]).mean())

        curves = _curves(points, best[1])
        for count in sorted({min(count, len(curves)) for count in _CURVED_COLUMNS} - {0}):
            columns, knots = zip(*curves[:count], strict=True)
            hinged = np.repeat(columns, [len(some) for some in knots]).tolist()
            best = better(hinged=hinged, knots=np.concatenate(knots))
        anchors = points[: min(len(points) // 2, _MOST_ANCHORS)]
        best = better(anchors=anchors, gamma=median_gamma(points))
        # Among many columns, bumps find an interaction only if they ignore the idle ones.
        scales = best[0]._relevance(points)
        for sharpness in _SHARPNESS:
            gamma = sharpness * median_gamma(points * scales)
            best = better(anchors=anchors, gamma=gamma, scales=scales)
        return best

    def __call__(self, points: Floats) -> Floats:
        chunks = np.split(points, range(_CHUNK, len(points), _CHUNK))
        values = [np.hstack(self._terms(chunk)) @ self.weights for chunk in chunks]
        return self.intercept + np.concatenate(values)

    def _terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        hinges = points[:, :0]
        if self.hinged is not None and self.knots is not None:
            hinges = np.maximum(points[:, self.hinged] - self.knots, 0)
        anchors = self.anchors.reshape(-1, points.shape[1])  # saved, none have no width
        scales = 1.0 if self.scales is None else self.scales
        distances = cdist(points * scales, anchors * scales, "sqeuclidean")
        return points, hinges, np.exp(-self.gamma * distances)

    def _refitted(self, points: Floats, targets: Floats) -> tuple[Self, Floats]:
        weights, intercept, residuals = _ridge(np.hstack(self._terms(points)), targets)
        return replace(self, weights=weights, intercept=intercept), residuals

    def _relevance(self, points: Floats) -> Floats:
        """Return the root mean square slope along each column, as a share of the steepest."""
        _, hinges, bumps = self._terms(points)
        linear, bends, heights = np.split(
            self.weights, np.cumsum([points.shape[1], hinges.shape[1]])
        )
        pulls = 2 * self.gamma * bumps * heights
        slopes = linear + pulls @ self.anchors - pulls.sum(axis=1, keepdims=True) * points
        np.add.at(slopes.T, self.hinged or [], ((hinges > 0) * bends).T)
        sizes = np.sqrt((slopes**2).mean(axis=0))
        return sizes / (sizes.max() or 1.0)


def _curves(points: Floats, residuals: Floats) -> list[tuple[int, Floats]]:
    """Return columns with their knots, first those whose hinges explain most of the residuals."""
    curves, explained = [], []
    for column, values in enumerate(points.T):
        knots = np.unique(np.quantile(values, _QUINTILES, method="lower"))
        if len(knots := knots[(values.min() < knots) & (knots < values.max())]):
            hinges = np.maximum(values[:, None] - knots, 0)
            terms = np.column_stack([np.ones(len(values)), values, hinges])
            curves.append((column, knots))
            explained.append(np.linalg.norm(terms @ np.linalg.lstsq(terms, residuals)[0]))
    return [curves[at] for at in np.argsort(explained)[::-1]]


def _ridge(design: Floats, targets: Floats) -> tuple[Floats, float, Floats]:
    """One decomposition serves every penalty, and the leverages give leave-one-out residuals."""
    centre, level = design.mean(axis=0), targets.mean()
    left, singular, right = np.linalg.svd(design - centre, full_matrices=False)
    projected = left.T @ (targets - level)
    kept = singular[:, None] ** 2 / (singular[:, None] ** 2 + _PENALTIES)
    leverages = left**2 @ kept + 1 / len(targets)
    residuals = ((targets - level)[:, None] - left @ (kept * projected[:, None])) / (1 - leverages)
    best = np.abs(residuals).mean(axis=0).argmin()
    weights = right.T @ (singular * projected / (singular**2 + _PENALTIES[best]))
    return weights, float(level - centre @ weights), residuals[:, best]
