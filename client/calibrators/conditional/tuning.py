"""The choice of γ and λ: one λ-path for each bandwidth and fold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....common.validation import Floats
from ..kernels import Kernel, median_gamma, pinball_loss
from ..saving import Array, Vector
from .lambda_path import sample_path
from .problem import QuantileDual, score_spread

__all__ = ["CRITERIA", "FEWEST_ROWS", "MOST_ROWS", "KernelTuning", "tune"]

CRITERIA = ("cv", "sic", "cv+sic")
FEWEST_ROWS, MOST_ROWS = 20, 2000
_BANDWIDTHS = (1 / 9, 1 / 3, 1, 3, 9)  # times the median heuristic
_LAMS_AN_OCTAVE = 3
_LARGEST_ELBOW = 150

_Data = tuple[Floats, Floats, Floats, float]  # points, scores, features and α


@dataclass(frozen=True)
class KernelTuning:
    """The chosen pair, and each candidate's value. Those that fit too closely have infinity."""

    gamma: float
    lam: float
    gammas: Vector = field(repr=False)
    lams: Vector = field(repr=False)
    losses: Array = field(repr=False)  # (gammas, lams): mean held-out pinball loss, or the SIC
    fallbacks: int


def tune(
    points: Floats,
    scores: Floats,
    features: Floats,
    *,
    alpha: float,
    kernel: Kernel,
    gammas: Sequence[float] | None,
    lam: float | None,
    criterion: str,
    folds: int,
) -> KernelTuning:
    """Choose from `gammas`, and choose λ unless it is given. The rows must be in random order."""
    grid = np.array(np.multiply(_BANDWIDTHS, median_gamma(points)) if gammas is None else gammas)
    kernels = [replace(kernel, gamma=float(gamma)) for gamma in grid]
    lams = _lams(scores) if lam is None else np.array([lam])
    data = points, scores, features, alpha
    if criterion == "sic":
        losses, fallbacks = _schwarz(data, kernels, lams)
    else:
        losses, fallbacks = _cross_validate(data, kernels, lams, folds)
    best, column = np.unravel_index(losses.argmin(), losses.shape)
    if criterion == "cv+sic":
        values, more = _schwarz(data, [kernels[best]], lams)
        column, fallbacks = values.argmin(), fallbacks + more
    return KernelTuning(float(grid[best]), float(lams[column]), grid, lams, losses, fallbacks)


def _lams(scores: Floats) -> Floats:
    """Run from a fit that is all but linear to one that a single row can move far."""
    high, low = 4 * len(scores), 0.1
    count = round(_LAMS_AN_OCTAVE * np.log2(high / low))
    return np.geomspace(high, low, count) / score_spread(scores)


def _cross_validate(
    data: _Data, kernels: list[Kernel], lams: Floats, folds: int
) -> tuple[Floats, int]:
    points, scores, features, alpha = data
    fold_of = np.arange(len(scores)) % folds
    splits = []
    for fold in range(min(folds, len(scores))):
        held, kept = np.flatnonzero(fold_of == fold), np.flatnonzero(fold_of != fold)
        problem = QuantileDual.build(points[kept], scores[kept], features[kept], alpha)
        splits.append((held, kept[problem.first], problem))
    losses, fallbacks = np.zeros((len(kernels), len(lams))), 0
    for kernel, loss in zip(kernels, losses, strict=True):
        gram, reached = kernel(points, points), len(lams)
        for held, kept, problem in splits:
            rows = gram[kept]
            largest = problem.features.shape[1] + min(len(kept) // 3, _LARGEST_ELBOW)
            path = sample_path(problem, kernel, rows.take(kept, axis=1), lams[:reached], largest)
            reached, fallbacks = len(path.duals), fallbacks + path.fallbacks
            linear = path.coefficients @ (features[held] @ problem.to_features).T
            fits = (path.duals @ rows.take(held, axis=1) + linear) / lams[:reached, None]
            loss[:reached] += pinball_loss(scores[held] - fits, alpha).sum(axis=1)
        loss[reached:] = np.inf
    return losses / len(scores), fallbacks


def _schwarz(data: _Data, kernels: list[Kernel], lams: Floats) -> tuple[Floats, int]:
    """Return log(mean pinball loss) + |E| log(n) / 2n. The elbow's size is the fit's freedom."""
    problem = QuantileDual.build(*data)
    n = len(problem.merged)
    # The criterion falls without bound as the fit nears every row, so the elbow is kept small.
    largest = problem.features.shape[1] + min(n // 8, _LARGEST_ELBOW)
    values, fallbacks = np.full((len(kernels), len(lams)), np.inf), 0
    for kernel, value in zip(kernels, values, strict=True):
        path = sample_path(problem, kernel, kernel(problem.points, problem.points), lams, largest)
        reached, fallbacks = len(path.duals), fallbacks + path.fallbacks
        loss = pinball_loss(path.residuals, problem.alpha) @ (problem.upper - problem.lower)
        loss = np.maximum(loss / (n * lams[:reached]), 1e-9 * problem.spread)
        value[:reached] = np.log(loss) + path.elbow_sizes * np.log(n) / (2 * n)
    return values, fallbacks
