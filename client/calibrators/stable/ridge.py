"""Regularised Huber regression, linear and with a kernel (Lee and Zhang, Theorem 2).

With ν the length of a row's features and ρ = εν, the paper bounds the move of θ by
2(ρ + ρ̄) / (λ(n + 1)) when a row is added, and by 4ρ / (λ(n + 1)) when its target changes.

`bound="tight"` uses that a λ-strongly convex function has its minimum within ‖gradient‖ / λ of
any point. At the old minimum the new objective's gradient is (∇loss + λθ) / (n + 1), which gives
(ρ + λ‖θ‖) / (λ(n + 1)), and 2ρ / (λ(n + 1)) for a changed target. As λ‖θ‖ ≤ ρ̄, both are at most
half the paper's.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, check_choice, check_positive
from ..kernels import Kernel, squared_norms
from ..saving import Bound
from .intercept import InterceptLearner
from .newton import solve_dual, solve_primal

__all__ = ["HuberRidge", "KernelHuberRidge"]

_MOST_KERNEL_ROWS = 10_000


@dataclass(eq=False, repr=False)
class _Regularised(InterceptLearner):
    lam: float = 2.0
    epsilon: float = 1.0
    fit_intercept: bool = True
    _: KW_ONLY
    intercept_scaling: float = 1.0
    bound: str = "paper"

    @property
    def advice(self) -> str:
        """How to shrink the bound."""
        tighter = ', or use bound="tight"' if self.bound == "paper" else ""
        return f"raise lam or lower epsilon{tighter}"

    def influence(self, X: ArrayLike) -> Floats:
        """Return how far adding each row could move θ.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the bound that belongs to the added row.

        Examples
        --------
        >>> HuberRidge(fit_intercept=False).fit([1], [1]).influence([3])
        array([2.])
        """
        rho = self.epsilon * self.sensitivity(X)
        if self.bound == "tight":
            pull = rho + self.lam * self.weight_norm_
        else:
            pull = 2 * (rho + self.epsilon * self.mean_length_)
        return pull / (self.lam * (self.n_rows_ + 1)) + self.added_shift_

    def replacement_influence(self, X: ArrayLike) -> Floats:
        """Return how far changing each added row's target could move θ.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the replace-one bound that belongs to the added row.

        Examples
        --------
        >>> HuberRidge(fit_intercept=False).fit([1], [1]).replacement_influence([3])
        array([3.])
        """
        pull = (2 if self.bound == "tight" else 4) * self.epsilon * self.sensitivity(X)
        return pull / (self.lam * (self.n_rows_ + 1)) + self.replaced_shift_

    def _prepare(self, features: Floats) -> None:
        super()._prepare(features)
        check_positive(self.lam, "lam")
        check_choice(self.bound, "bound", ("paper", "tight"))

    def _fitted(self) -> dict[str, Any]:
        return super()._fitted() | {"mean_length_": Bound, "weight_norm_": Bound}

    def _keep_sizes(self, squared_lengths: Floats, squared_norm: float) -> None:
        self.mean_length_: float = float(np.sqrt(squared_lengths).mean())
        self.weight_norm_: float = max(squared_norm, 0.0) ** 0.5


class HuberRidge(_Regularised):
    """Linear regression that minimises mean Huber loss + (lam / 2)‖θ‖².

    Parameters
    ----------
    lam : float
        The penalty λ.
    epsilon : float
        The loss is quadratic up to this, in the units of y.
    fit_intercept : bool
        Add a constant feature, whose weight is anchored at the interquartile mean of y.
    intercept_scaling : float
        That feature's value.
    bound : str
        "paper" or "tight". Both are proved, and the second is at most half as large.

    Examples
    --------
    >>> HuberRidge(lam=1.0, fit_intercept=False).fit([[1.0], [-1.0]], [1.0, -1.0]).coef_.round(6)
    array([0.5])
    """

    def _fitted(self) -> dict[str, Any]:
        return super()._fitted() | {"coef_": (self.n_features_in_,)}

    def _train(self, features: Floats, targets: Floats) -> None:
        centre, design = self._centre(targets), self._design(features)
        weights = solve_primal(design, targets - centre, self.lam, self.epsilon)
        self._keep(weights, centre)
        self._keep_sizes(squared_norms(design), float(weights @ weights))


@dataclass(eq=False, repr=False)
class KernelHuberRidge(_Regularised):
    """Kernel regression that minimises mean Huber loss + (lam / 2)‖f‖², in the kernel's norm.

    The fit holds the n × n kernel matrix, and takes up to 10,000 rows.

    Parameters
    ----------
    lam : float
        The penalty λ.
    epsilon : float
        The loss is quadratic up to this, in the units of y.
    fit_intercept : bool
        Add a constant feature, whose weight is anchored at the interquartile mean of y.
    intercept_scaling : float
        That feature's value.
    bound : str
        "paper" or "tight". Both are proved, and the second is at most half as large.
    kernel : str
        "rbf" is exp(−gamma · squared distance), and "polynomial" is (coef0 + gamma · x·z)^degree.
    gamma, degree, coef0 : float
        The kernel's constants. None is tuned, since tuning on the rows would void the bound.

    Examples
    --------
    >>> KernelHuberRidge().fit([0, 1, 2], [0, 1, 0]).dual_coef_.shape
    (3,)
    """

    _: KW_ONLY
    kernel: str = "rbf"
    gamma: float = 1.0
    degree: int = 2
    coef0: float = 1.0

    def predict(self, X: ArrayLike) -> Floats:
        """Return one prediction a row.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions.

        Examples
        --------
        >>> KernelHuberRidge(1e-6).fit([0, 1, 2], [0, 1, 0]).predict([1]).round(2)
        array([1.])
        """
        features = self._rows(X)
        return self.intercept_ + self._kernel.product(features, self.points_, self.dual_coef_)

    def sensitivity(self, X: ArrayLike) -> Floats:
        """Return ν = √k(x, x), with the constant feature.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the bound that belongs to the predicted row.

        Examples
        --------
        >>> KernelHuberRidge(fit_intercept=False).fit([0], [1]).sensitivity([5])
        array([1.])
        """
        return np.sqrt(self._kernel.diagonal(self._rows(X)) + self._constant**2)

    @property
    def _kernel(self) -> Kernel:
        return Kernel(self.kernel, self.gamma, self.degree, self.coef0)

    def _prepare(self, features: Floats) -> None:
        super()._prepare(features)
        if len(features) > _MOST_KERNEL_ROWS:
            raise InputError(
                f"KernelHuberRidge takes up to {_MOST_KERNEL_ROWS:,} rows, not {len(features):,}; "
                "use HuberRidge on random features"
            )

    def _fitted(self) -> dict[str, Any]:
        rows = self.n_rows_
        return super()._fitted() | {"points_": (rows, self.n_features_in_), "dual_coef_": (rows,)}

    def _train(self, features: Floats, targets: Floats) -> None:
        centre = self._centre(targets)
        gram = self._kernel(features, features)
        gram += self._constant**2
        weights = solve_dual(gram, targets - centre, self.lam, self.epsilon)
        self.points_, self.dual_coef_ = features.copy(), weights
        self.intercept_ = centre + self._constant**2 * float(weights.sum())
        self._keep_sizes(gram.diagonal(), float(weights @ gram @ weights))
