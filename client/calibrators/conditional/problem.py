"""Kernel quantile regression in its dual form, and the conditions that its solution must meet.

    minimise ½ υᵀKυ − λSᵀυ   subject to   Φᵀυ = 0,   −α ≤ υ ≤ 1 − α

The fit is (Kυ + Φβ) / λ, where β = λη holds the constraint's multipliers. Residuals and
coefficients are kept multiplied by λ, which makes them piecewise linear in it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....common.validation import Bools, Floats, Ints

__all__ = [
    "BACK_OFF",
    "BALANCE_TOLERANCE",
    "RIDGE",
    "ROUNDING",
    "TIE_BREAK",
    "QuantileDual",
    "score_spread",
]

RIDGE = 1e-13  # on K's diagonal, so that coinciding points leave the elbow's system regular
TIE_BREAK = 1e-10  # scores rise by up to this share of their spread, which keeps elbows small
BACK_OFF = 1e-8  # a cutoff is a limit from below, so the path stops this short and extrapolates
BALANCE_TOLERANCE = 1e-9  # on Φᵀυ
ROUNDING = 1e-12  # relative error allowed in a fit
_RANK_TOLERANCE = 1e-10


def score_spread(scores: Floats) -> float:
    """Return a positive scale of the scores that a few outliers do not move."""
    if not len(scores):
        return 1.0
    ordered = np.sort(scores)
    tail = (len(ordered) + 8) // 10
    middle = ordered[len(ordered) - 1 - tail] - ordered[tail]
    return float(max(middle / 2, 0) or np.std(ordered - ordered[0]) or abs(ordered[0]) or 1.0)


@dataclass(frozen=True)
class QuantileDual:
    """The rows of one regression. Equal rows are merged, and the features made orthogonal."""

    alpha: float
    points: Floats
    scores: Floats
    features: Floats  # (n, d), with independent columns
    lower: Floats  # of the duals: −α for each row merged
    upper: Floats
    first: Ints  # the first given row of each merged row
    merged: Ints  # the merged row of each given row
    to_features: Floats  # takes given features to the orthogonal ones
    to_outside: Floats  # takes them to the directions in which no row has any
    column_scales: Floats
    spread: float
    size: float  # of a middling score

    @classmethod
    def build(
        cls, points: Floats, scores: Floats, features: Floats, alpha: float
    ) -> "QuantileDual":
        """Prepare checked arrays. The order of their rows has no effect."""
        table = np.column_stack([scores, points, features]) + 0.0  # −0.0 and 0.0 are one value
        keys = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel()
        _, first, merged, counts = np.unique(keys, True, True, True)
        spread = score_spread(scores)
        ties = TIE_BREAK * spread * np.random.default_rng(0).random(len(first))

        features = features[first]
        scales = np.abs(features).max(axis=0, initial=0.0)
        scales[scales == 0] = np.finfo(float).eps ** 2  # any value there is outside the span
        _, singular, directions = np.linalg.svd(
            features / scales, full_matrices=len(features) < features.shape[1]
        )
        rank = int((singular > _RANK_TOLERANCE * singular.max(initial=0.0)).sum())
        directions[:, ~features.any(axis=0)] *= (np.arange(len(directions)) >= rank)[:, None]
        stretch = np.sqrt(len(first) / max(rank, 1)) / singular[:rank]
        to_features = directions[:rank].T * stretch / scales[:, None]
        return cls(
            alpha=alpha,
            points=points[first],
            scores=scores[first] + ties,
            features=features @ to_features,
            lower=-alpha * counts.astype(float),
            upper=(1 - alpha) * counts.astype(float),
            first=first,
            merged=merged,
            to_features=to_features,
            to_outside=directions[rank:].T,
            column_scales=scales,
            spread=spread,
            size=float(np.sort(np.abs(scores))[len(scores) // 2]),
        )

    def reordered(self, order: Ints) -> "QuantileDual":
        """Return the same problem with its merged rows in another order."""
        names = ("points", "scores", "features", "lower", "upper", "first")
        moved = {name: getattr(self, name)[order] for name in names}
        return replace(self, merged=np.argsort(order)[self.merged], **moved)

    def spans(self, features: Floats) -> Bools:
        """Say which rows of given features are combinations of the problem's rows."""
        scaled = features / self.column_scales
        outside = np.abs(scaled @ self.to_outside).max(axis=1, initial=0.0)
        return outside <= 100 * _RANK_TOLERANCE * np.abs(scaled).max(axis=1, initial=0.0)

    def slack(self, lam: float) -> float:
        """Return how far a residual may pass zero before it counts as an event."""
        return 1e-14 + 2e-15 * lam * (self.spread + self.size)

    def tolerance(self, lam: Floats | float, coefficients: Floats) -> Floats:
        """Return the largest violation that rounding explains, for one solution or a row each."""
        linear = np.abs(coefficients @ self.features.T).max(axis=-1, initial=0.0)
        return ROUNDING * (4 + len(self.merged) / 200 + 10 * lam * self.spread + linear)

    def violation(self, duals: Floats, residuals: Floats, balance: Floats | float = 0.0) -> Floats:
        """Return the largest residual of a forbidden sign, or infinity for infeasible duals.

        A solution with violation v is exact for scores that differ from these by at most v / λ.
        """
        wrong = np.maximum(residuals * (duals < self.upper), -residuals * (duals > self.lower))
        outside = np.maximum(duals - self.upper, self.lower - duals).max(axis=-1, initial=0.0)
        unmet = np.abs(duals @ self.features - balance).max(axis=-1, initial=0.0)
        feasible = (outside <= 1e-12) & (unmet <= BALANCE_TOLERANCE)
        return np.where(feasible, wrong.max(axis=-1, initial=0.0), np.inf)

    def separates(self, rays: Floats, balances: Floats) -> Bools:
        """Say which rays prove that no duals within their bounds have Φᵀυ = balance (Farkas)."""
        along = rays @ self.features.T
        least = np.minimum(along * self.lower, along * self.upper).sum(axis=-1)
        margin = 1e-3 * BALANCE_TOLERANCE * np.abs(along).max(axis=-1, initial=0.0)
        return (rays * balances).sum(axis=-1) < least - margin
