"""Low-rank factors of a kernel, and the functions that they define at new rows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ....common.errors import InputError
from ....common.validation import Floats
from ..kernels import Kernel, pivoted_cholesky
from ..saving import Matrix

__all__ = ["Expansion", "Factor", "factorise"]

_CHUNK = 4096
_NEGLIGIBLE = 1e-6  # a cap that leaves out less of each k(x, x) than this changes nothing


@dataclass(frozen=True)
class Expansion:
    """The functions x ↦ Σⱼ k(x, anchorⱼ) · weights[j], one for each column of the weights."""

    kernel: Kernel
    anchors: Matrix
    weights: Matrix

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.weights.shape[1]))
        weights = np.ascontiguousarray(self.weights.T)
        for first in range(0, len(points), _CHUNK):
            rows = slice(first, first + _CHUNK)
            with np.errstate(over="ignore", invalid="ignore"):
                # Not BLAS, whose rounding depends on the batch: tied scores must stay tied.
                similarities = self.kernel(points[rows], self.anchors)
                values[rows] = np.einsum("ij,kj->ik", similarities, weights)
        usable = (np.abs(values) < 1e150).all(axis=1)
        if not usable.all():
            raise _overflow(self.kernel, int(usable.argmin()))
        return values

    def rounding(self, points: Floats) -> Floats:
        """Return a margin for how far the order of summation moves the values at each row."""
        sizes = np.linalg.norm(self.weights, axis=1)
        total = np.abs(self.kernel(points, self.anchors)) @ sizes
        return 8 * np.finfo(float).eps * total


@dataclass(frozen=True)
class Factor:
    """K ≈ features · featuresᵀ, exact on the span of the anchor rows."""

    kernel: Kernel
    features: Floats
    anchors: Floats
    triangle: Floats  # the anchors' own features
    left_out: float  # the largest share of any k(x, x) that the features miss

    @property
    def capped(self) -> bool:
        return self.left_out > _NEGLIGIBLE

    def expansion(self, coefficients: Floats) -> Expansion:
        """Return the functions whose values on the training rows are features · coefficients."""
        weights = solve_triangular(self.triangle, coefficients, lower=True, trans="T")
        return Expansion(self.kernel, self.anchors, np.ascontiguousarray(weights))


class _UnitDiagonal(Kernel):
    """k(x, z) / √(k(x, x) k(z, z)), for points whose last column holds 1 / √k(x, x)."""

    def __call__(self, left: Floats, right: Floats) -> Floats:
        return super().__call__(left[:, :-1], right[:, :-1]) * left[:, -1:] * right[:, -1]

    def diagonal(self, points: Floats) -> Floats:
        return (points[:, -1] > 0).astype(float)


def factorise(kernel: Kernel, points: Floats, max_rank: int, tolerance: float) -> Factor:
    """Factor the kernel until each row misses at most `tolerance` of its own k(x, x).

    A tolerance relative to the largest k(x, x) would let one distant row hide all the others
    from a linear or polynomial kernel.
    """
    with np.errstate(over="ignore"):
        norms = np.sqrt(kernel.diagonal(points))
    if not norms.max() < 1e100:
        raise _overflow(kernel, int(norms.argmax()))
    if not norms.any():
        raise InputError(f"the {kernel.name} kernel is zero at every row of X; raise its coef0")
    if (norms == 1).all():
        unit, scaled = kernel, points
    else:
        inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        unit, scaled = _UnitDiagonal(**vars(kernel)), np.column_stack([points, inverse])
    features, pivots, left_out = pivoted_cholesky(
        unit, scaled, max_rank=max_rank, tolerance=tolerance
    )
    features *= norms[:, None]
    return Factor(kernel, features, points[pivots], features[pivots], left_out)


def _overflow(kernel: Kernel, row: int) -> InputError:
    return InputError(
        f"the {kernel.name} kernel overflows at row {row} of X (counting from 0); "
        "standardise the features"
    )
