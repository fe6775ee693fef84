"""Embedded calibration rows at a fixed kernel and λ, and what they say about new points."""

from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ..kernels import Kernel
from .problem import TIE_BREAK, QuantileDual

__all__ = ["KernelFit"]


@dataclass(eq=False)
class KernelFit:
    """Takes checked arrays. The same arguments always give the same cutoffs."""

    points: Floats
    scores: Floats
    features: Floats
    alpha: float
    kernel: Kernel
    lam: float

    def __post_init__(self) -> None:
        from .score_path import ScorePath

        self.path: ScorePath | None = None
        self.tolerance = 0.0
        if len(self.scores):
            problem = QuantileDual.build(self.points, self.scores, self.features, self.alpha)
            self.path = ScorePath(problem, self.kernel, self.lam)
            self.tolerance = 2 * self.path.tolerance / self.lam + TIE_BREAK * problem.spread

    @property
    def fallbacks(self) -> int:
        """How many direct solves have replaced a path."""
        return self.path.fallbacks if self.path else 0

    def cutoffs(self, points: Floats, features: Floats, uniforms: Floats, threads: int) -> Floats:
        """Return the cutoffs at the levels `uniforms` − α."""
        if self.path is None:
            return np.full(len(points), np.inf)
        return self.path.cutoffs(points, features, uniforms - self.alpha, threads)

    def quantiles(self, points: Floats, features: Floats) -> Floats:
        """Return the quantile regression with no test point added."""
        if self.path is None:
            return np.full(len(points), np.inf)
        return np.where(
            self.path.problem.spans(features), self.path.fit_at(points, features), np.inf
        )

    def coverage_gap(self, centres: Floats) -> Floats:
        """Return Σ υ_i k(w, x_i) / Σ k(w, x_i) at each centre w.

        A randomised cutoff misses with probability υ + α, where υ is the test point's dual at its
        true score. So under the weights f, coverage is 1 − α − E[υ f] / E[f], and by
        exchangeability the calibration rows estimate both means.
        """
        gaps = np.full(len(centres), np.nan)
        if self.path is not None:
            problem = self.path.problem
            weights = np.column_stack([self.path.duals, problem.upper - problem.lower])
            duals, mass = self.kernel.product(centres, problem.points, weights).T
            np.divide(duals, mass, out=gaps, where=mass > 1e-200)
        return gaps
