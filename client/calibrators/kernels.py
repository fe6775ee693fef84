"""The kernels that all calibrators share, and the few formulas that go with them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist, pdist

from ...common.errors import InputError
from ...common.validation import Floats, check_choice, check_count, check_positive

__all__ = [
    "KERNELS",
    "RADIAL_KERNELS",
    "Kernel",
    "around",
    "median_gamma",
    "pinball_loss",
    "pivoted_cholesky",
    "squared_norms",
]

RADIAL_KERNELS = ("rbf", "matern", "inverse_multiquadric")
KERNELS = ("linear", "polynomial", *RADIAL_KERNELS)
_BLOCK = 200_000  # kernel entries computed at a time


@dataclass(frozen=True)
class Kernel:
    """A positive semi-definite kernel. With d the Euclidean distance and r = √(2νγ)·d:

    - linear: coef0 + x·z
    - polynomial: (coef0 + γ x·z)^degree
    - rbf: exp(−γd²)
    - matern: exp(−r) times 1, 1 + r or 1 + r + r²/3, for ν = 0.5, 1.5 or 2.5
    - inverse_multiquadric: (1 + γd²)^−½

    Parameters
    ----------
    name : str
        The kind, as listed above.
    gamma, degree, coef0, nu : float
        The constants of its formula.

    Examples
    --------
    >>> Kernel("linear")(np.array([[2.0]]), np.array([[3.0]]))
    array([[7.]])
    """

    name: str = "rbf"
    gamma: float = 1.0
    degree: int = 2
    coef0: float = 1.0
    nu: float = 1.5

    def __post_init__(self) -> None:
        check_choice(self.name, "kernel", KERNELS)
        check_positive(self.gamma, "gamma")
        check_count(self.degree, "degree")
        check_positive(self.coef0, "coef0", allow_zero=True)
        if self.nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}")

    def __call__(self, left: Floats, right: Floats) -> Floats:
        """Return the matrix of k(left[i], right[j])."""
        if self.name in RADIAL_KERNELS:
            # Differences, not the expanded square: equal points then get exactly equal rows.
            return self._of_squared_distance(cdist(left, right, "sqeuclidean"))
        return self._of_product(left @ right.T)

    def product(self, left: Floats, right: Floats, weights: Floats) -> Floats:
        """Return K(left, right) @ weights, a block of the matrix at a time."""
        product = np.empty((len(left), *weights.shape[1:]))
        step = max(1, _BLOCK // max(1, len(right)))
        for start in range(0, len(left), step):
            product[start : start + step] = self(left[start : start + step], right) @ weights
        return product

    def diagonal(self, points: Floats) -> Floats:
        """Return k(x, x) for each row."""
        if self.name in RADIAL_KERNELS:
            return np.ones(len(points))
        return self._of_product(squared_norms(points))

    def _of_product(self, product: Floats) -> Floats:
        if self.name == "linear":
            return self.coef0 + product
        return (self.coef0 + self.gamma * product) ** self.degree

    def _of_squared_distance(self, squared: Floats) -> Floats:
        if self.name == "rbf":
            squared *= -self.gamma
            return np.exp(squared, out=squared)
        if self.name == "inverse_multiquadric":
            return 1 / np.sqrt(1 + self.gamma * squared)
        r = np.sqrt(2 * self.nu * self.gamma * squared)
        factor = 1 if self.nu == 0.5 else 1 + r if self.nu == 1.5 else 1 + r + r * r / 3
        return factor * np.exp(-r)


def around(centres: Floats, radii: Floats | float) -> Floats:
    """Return (rows, 2) intervals."""
    return np.column_stack([centres - radii, centres + radii])


def squared_norms(rows: Floats) -> Floats:
    """Return the squared length of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def pinball_loss(residuals: Floats, alpha: float) -> Floats:
    """Return the loss whose minimiser is the 1 − α quantile."""
    return np.maximum((1 - alpha) * residuals, -alpha * residuals)


def median_gamma(points: Floats, *, sample: int = 500) -> float:
    """Return 1 / the median squared distance between distinct points, over evenly spaced rows."""
    squared = pdist(points[:: max(1, len(points) // sample)], "sqeuclidean")
    squared = squared[squared > 0]
    return 1 / float(np.median(squared)) if len(squared) else 1.0


def pivoted_cholesky(
    kernel: Kernel, points: Floats, *, max_rank: int, tolerance: float = 1e-12
) -> tuple[Floats, list[int], float]:
    """Factor K ≈ ΦΦᵀ a column at a time, never forming K.

    Returns Φ, the pivot rows (Φ[pivots] is lower triangular), and the largest diagonal entry
    left over, relative to K's largest. That is above `tolerance` only if the rank was capped.
    """
    residual = kernel.diagonal(points)
    scale = float(residual.max(initial=0.0)) or 1.0
    columns = np.empty((min(max_rank, len(points)), len(points)))
    pivots: list[int] = []
    while len(pivots) < len(columns) and residual.max() > tolerance * scale:
        pivot, rank = int(residual.argmax()), len(pivots)
        column = kernel(points[pivot : pivot + 1], points)[0]
        column -= columns[:rank, pivot] @ columns[:rank]
        columns[rank] = column / np.sqrt(residual[pivot])
        residual -= columns[rank] ** 2
        residual[pivot] = 0
        pivots.append(pivot)
    return columns[: len(pivots)].T.copy(), pivots, float(residual.max(initial=0.0)) / scale
