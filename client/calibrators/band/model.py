"""A fitted mean and variance, and the steps from rows to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ....common.errors import InputError
from ....common.validation import Floats, as_matrix, check_choice, check_count, check_positive
from ..inputs import check_flag
from ..kernels import KERNELS, Kernel, median_gamma, squared_norms
from ..saving import Matrix
from .expansions import Expansion, Factor, factorise
from .program import Program
from .solver import check_gap, solve

__all__ = ["BandFamily", "FactoredRows", "Fit", "FittedBand"]

# Dropping a share ε of the variance kernel moves the objective by about ε. For the mean kernel
# the effect is ε / γ, so it is factored as far as rounding allows.
_VARIANCE_TOLERANCE = 1e-7
_MEAN_TOLERANCE = 1e-12


@dataclass(frozen=True)
class BandFamily:
    """The bands to choose from. No mean kernel is program (1); no variance kernel is identity."""

    mean_kernel: Kernel | None
    variance_kernel: Kernel | None
    max_rank: int
    variance_floor: float
    center: bool

    @classmethod
    def of(cls, params: Mapping[str, Any], points: Floats, learn_mean: bool) -> Self:
        """Check an estimator's parameters, and fill in each radial kernel's scale where omitted."""
        check_choice(params["mean_kernel"], "mean_kernel", KERNELS)
        check_choice(params["variance_kernel"], "variance_kernel", (*KERNELS, "identity"))
        check_flag(params["center"], "center")
        identity = params["variance_kernel"] == "identity"
        return cls(
            mean_kernel=_kernel(params, "mean", points) if learn_mean else None,
            variance_kernel=None if identity else _kernel(params, "variance", points),
            max_rank=check_count(params["max_rank"], "max_rank"),
            variance_floor=check_positive(
                params["variance_floor"], "variance_floor", allow_zero=True
            ),
            center=bool(params["center"]),
        )


def _kernel(params: Mapping[str, Any], role: str, points: Floats) -> Kernel:
    name, gamma = params[f"{role}_kernel"], params[f"{role}_gamma"]
    if gamma is None and name in ("linear", "polynomial"):
        gamma = 1.0
    elif gamma is None:
        gamma = median_gamma(points, sample=250)
        if role == "variance":
            # A few extreme rows set the variance, so in many dimensions it must be smoother.
            gamma /= max(1, int(np.count_nonzero(np.ptp(points, axis=0))))
    return Kernel(
        name,
        gamma=check_positive(gamma, f"{role}_gamma"),
        degree=check_count(params[f"{role}_degree"], f"{role}_degree"),
        coef0=check_positive(params[f"{role}_coef0"], f"{role}_coef0", allow_zero=True),
    )


@dataclass(frozen=True)
class FittedBand:
    """m(x) = offset + mean(x), and v(x) = ‖roots(x)‖² or the floor, whichever is larger.

    Under the identity kernel there are no roots: v is `spikes` at the training rows, whose last
    column holds the value, and the floor elsewhere.
    """

    offset: float
    floor: float
    mean: Expansion | None = None
    roots: Expansion | None = None
    spikes: Matrix | None = None

    def check(self, columns: int) -> None:
        """Refuse saved parts that do not fit together."""
        check_positive(self.floor, "floor")
        if (self.roots is None) == (self.spikes is None):
            raise InputError("a band needs exactly one of roots and spikes")
        if self.spikes is not None:
            as_matrix(self.spikes, "spikes", columns=columns + 1)
        for part, outputs in ((self.mean, 1), (self.roots, None)):
            if part is not None:
                anchors = as_matrix(part.anchors, "anchors", columns=columns)
                as_matrix(part.weights, "weights", rows=len(anchors), columns=outputs)

    def centres(self, points: Floats) -> Floats:
        """Return m(x), or zeros under program (1)."""
        if self.mean is None:
            return np.zeros(len(points))
        return self.offset + self.mean(points)[:, 0]

    def variances(self, points: Floats) -> Floats:
        if self.roots is not None:
            return np.maximum(squared_norms(self.roots(points)), self.floor)
        assert self.spikes is not None
        together = np.vstack([self.spikes[:, :-1], points])
        groups = np.unique(together, axis=0, return_inverse=True)[1].reshape(-1)
        heights = np.full(len(together), self.floor)
        np.maximum.at(heights, groups[: len(self.spikes)], self.spikes[:, -1])
        return heights[groups[len(self.spikes) :]]


@dataclass(frozen=True)
class Fit:
    """A band, its objective, and how far at most that is above the optimum, as a share."""

    band: FittedBand
    objective: float
    gap: float


class FactoredRows:
    """Training rows with their kernels factored, ready to be solved at any γ.

    Under program (1), `targets` are the residuals, and `sizes` the magnitudes that they were
    computed from, which set the margin for rounding.
    """

    def __init__(
        self, points: Floats, targets: Floats, family: BandFamily, sizes: Floats | None = None
    ) -> None:
        self.points, self.targets, self.family = points, targets, family
        self.sizes = np.abs(targets) if sizes is None else sizes
        self.mean = self._factor(family.mean_kernel, _MEAN_TOLERANCE)
        self.variance = self._factor(family.variance_kernel, _VARIANCE_TOLERANCE)
        self.offset = float(targets.mean()) if family.center and self.mean else 0.0
        if self.variance is not None:
            self._check_reach(self.variance)

    def program(self, gamma: float) -> Program:
        """Return the factored program. The identity kernel's Φ is left without columns."""
        nothing = np.zeros((len(self.points), 0))
        return Program(
            self.variance.features if self.variance else nothing,
            self.mean.features if self.mean else nothing,
            self.targets - self.offset,
            gamma,
        )

    def fit(self, gamma: float, *, tolerance: float = 1e-7) -> Fit:
        """Solve, then check the band as it will be evaluated against every training row."""
        program = self.program(gamma)
        if self.variance is None:
            # Each row has its own variance, which sinks to its squared residual: ridge regression.
            coefficients = program.ridge(np.ones(len(self.points)))
            band, needed = self._around(coefficients)
            squares = program.residuals(coefficients) ** 2
            objective = float(gamma * coefficients @ coefficients + squares.sum())
            spikes = np.column_stack([self.points, needed**2])
            return Fit(replace(band, spikes=spikes), objective, 0.0)

        solution = solve(program, tolerance=tolerance)
        band, needed = self._around(solution.coefficients)
        roots = self.variance.expansion(solution.factor)
        reached = np.sqrt(squared_norms(roots(self.points))) - roots.rounding(self.points)
        # A row that rounding leaves outside is taken in by a slight growth, or else by the floor.
        near = (needed > reached) & (needed <= reached * (1 + 1e-6))
        growth = float((needed[near] / reached[near]).max(initial=1.0))
        floor = float((needed[needed > reached * (1 + 1e-6)] ** 2).max(initial=band.floor))
        roots = replace(roots, weights=roots.weights * growth)
        objective = program.objective(solution.factor * growth, solution.coefficients)
        gap = check_gap(objective, solution.lower_bound, "rounding spoilt the solution")
        return Fit(replace(band, roots=roots, floor=floor), objective, gap)

    def _around(self, coefficients: Floats) -> tuple[FittedBand, Floats]:
        """Return a band with its mean and floor set, and the half-width that each row needs."""
        mean = self.mean.expansion(coefficients[:, None]) if self.mean else None
        band = FittedBand(self.offset, 0.0, mean)
        distances = np.abs(self.targets - band.centres(self.points))
        margin = 4 * np.finfo(float).eps * (self.sizes + distances)
        if mean is not None:
            margin += mean.rounding(self.points)
        typical = float(np.median(distances[distances > 0])) if distances.any() else 0.0
        # Never zero, so that a score is always a number.
        least = (np.finfo(float).eps * (self.sizes.max() or 1.0)) ** 2
        floor = max(self.family.variance_floor * typical**2, float(least))
        return replace(band, floor=floor), distances + margin

    def _factor(self, kernel: Kernel | None, tolerance: float) -> Factor | None:
        if kernel is None:
            return None
        return factorise(kernel, self.points, self.family.max_rank, tolerance)

    def _check_reach(self, variance: Factor) -> None:
        """Refuse rows at which every variance function is zero."""
        reach = squared_norms(variance.features)
        lost = reach <= 1e-30 * variance.kernel.diagonal(self.points)
        if self.mean is None:
            lost &= (self.targets != 0) | (reach > 0)
        if lost.any():
            cause = (
                f"at rank {len(variance.anchors)}; standardise the features, lower "
                "variance_gamma or raise max_rank"
                if variance.capped
                else "since k(x, x) = 0 there; raise variance_coef0"
            )
            raise InputError(
                f"the variance kernel cannot reach row {lost.argmax()} of X (counting from 0) "
                + cause
            )
