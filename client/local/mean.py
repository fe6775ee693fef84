"""The model that centres the intervals, for a table with no prediction column."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ...common.validation import Floats
from ..calibrators.kernels import median_gamma
from ..calibrators.saving import Matrix, Vector

__all__ = ["MeanModel"]

_PENALTIES = np.geomspace(1e-3, 1e4, 15)
_MOST_ANCHORS = 100
_CHUNK = 2**14


@dataclass(frozen=True)
class MeanModel:
    """Ridge regression on the features, and on Gaussian bumps around some rows if those help."""

    anchors: Matrix
    gamma: float
    weights: Vector
    intercept: float

    @classmethod
    def fit(cls, points: Floats, targets: Floats, *, bumps: bool = True) -> tuple[Self, Floats]:
        """Return the model of least leave-one-out error, and its leave-one-out residuals."""
        candidates, gamma = [points[:0]], median_gamma(points)
        if bumps:
            candidates.append(points[: min(len(points) // 2, _MOST_ANCHORS)])
        fits = [_ridge(_design(points, anchors, gamma), targets) for anchors in candidates]
        best = int(np.argmin([np.abs(residuals).mean() for _, _, residuals in fits]))
        weights, intercept, residuals = fits[best]
        return cls(candidates[best], gamma, weights, intercept), residuals

    def __call__(self, points: Floats) -> Floats:
        chunks = np.split(points, range(_CHUNK, len(points), _CHUNK))
        values = [_design(chunk, self.anchors, self.gamma) @ self.weights for chunk in chunks]
        return self.intercept + np.concatenate(values)


def _design(points: Floats, anchors: Floats, gamma: float) -> Floats:
    anchors = anchors.reshape(len(anchors), points.shape[1])  # saved, none have no width
    return np.hstack([points, np.exp(-gamma * cdist(points, anchors, "sqeuclidean"))])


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
