"""Programs (1) and (3) in factored form, and the duality bound that checks a solution.

With the variance kernel factored as ΦΦᵀ and the mean kernel as ΨΨᵀ, program (3) is

    minimise γ‖β‖² + tr A   subject to   φᵢᵀAφᵢ ≥ (yᵢ − ψᵢᵀβ)² for each row,   A ⪰ 0.

Program (1) is the case where Ψ has no columns and y holds the residuals. Any multipliers λ ≥ 0
with Σ λᵢφᵢφᵢᵀ ⪯ I bound the optimum from below by the minimum over β of
γ‖β‖² + Σ λᵢ(yᵢ − ψᵢᵀβ)², which is a weighted ridge regression.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats, Ints
from ..kernels import squared_norms

__all__ = ["Candidate", "Program"]


class Candidate(NamedTuple):
    """What a solver proposes: A, β and λ. Nothing about it is trusted until it is checked."""

    matrix: Floats
    coefficients: Floats
    multipliers: Floats


@dataclass(frozen=True)
class Program:
    """The data of the program: Φ, Ψ, y and γ."""

    variance_features: Floats
    mean_features: Floats
    targets: Floats
    gamma: float

    def take(self, rows: Ints) -> "Program":
        """Return the program with the constraints of these rows only."""
        return Program(
            self.variance_features[rows], self.mean_features[rows], self.targets[rows], self.gamma
        )

    def normalised(self) -> "Program":
        """Return the same program, with each constraint scaled so that ‖φᵢ‖ is 1 (or stays 0)."""
        norms = np.sqrt(squared_norms(self.variance_features))
        norms[norms == 0] = 1
        return Program(
            self.variance_features / norms[:, None],
            self.mean_features / norms[:, None],
            self.targets / norms,
            self.gamma,
        )

    def residuals(self, coefficients: Floats) -> Floats:
        return self.targets - self.mean_features @ coefficients

    def objective(self, factor: Floats, coefficients: Floats) -> float:
        """Return the objective at A = factor · factorᵀ."""
        return float(self.gamma * (coefficients @ coefficients) + np.sum(factor**2))

    def ridge(self, weights: Floats) -> Floats:
        """Return the β that minimises γ‖β‖² + Σ weightᵢ(yᵢ − ψᵢᵀβ)²."""
        size = self.mean_features.shape[1]
        if size == 0:
            return np.zeros(0)
        # QR, because the normal equations lose a small γ to rounding.
        rows = np.sqrt(weights)[:, None] * np.column_stack([self.mean_features, self.targets])
        penalty = np.sqrt(self.gamma) * np.eye(size, size + 1)
        triangle = np.asarray(np.linalg.qr(np.vstack([rows, penalty]), mode="r"))
        return np.linalg.solve(triangle[:size, :size], triangle[:size, size])

    def feasible_multipliers(self, multipliers: Floats) -> Floats:
        """Return the largest multiple of λ, clipped at zero, with Σ λᵢφᵢφᵢᵀ ⪯ I."""
        multipliers = np.maximum(multipliers, 0)
        weighted = self.variance_features * np.sqrt(multipliers)[:, None]
        largest = np.linalg.eigvalsh(weighted.T @ weighted).max(initial=0.0)
        return multipliers / largest if largest > 0 else multipliers

    def pilot(self) -> Floats:
        """Return a first guess at β: the ridge fit with equal multipliers."""
        if self.mean_features.shape[1] == 0:
            return np.zeros(0)
        return self.ridge(self.feasible_multipliers(np.ones(len(self.targets))))

    def lower_bound(self, multipliers: Floats) -> float:
        """Return a value that the optimum cannot be under, whatever the multipliers."""
        weights = self.feasible_multipliers(multipliers)
        coefficients = self.ridge(weights)
        penalty = self.gamma * (coefficients @ coefficients)
        return float(penalty + weights @ self.residuals(coefficients) ** 2)
