"""Huber regression by SGD with random reshuffling (Lee and Zhang, Theorem 3).

A step on a training row is non-expansive if η ≤ 2 / ν². A step on the added row moves θ by at
most ηρ whatever its length, so test rows need no such condition.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, Ints, check_count, check_positive
from ..kernels import squared_norms
from .intercept import InterceptLearner
from .learner import shared_seed

__all__ = ["HuberSGD"]

_EPOCHS_AT_ONCE = 16


def reshuffles(rows: int, epochs: int, seed: int) -> Iterator[Ints]:
    """Yield the rows to visit, several epochs at a time, each epoch in a uniform random order.

    Rows are sorted by random keys that do not depend on how many rows follow. So one more row
    leaves the order of the others as it was, which is the coupling that the bound is about.
    """
    for first in range(0, epochs, _EPOCHS_AT_ONCE):
        count = min(_EPOCHS_AT_ONCE, epochs - first)
        keys = np.random.default_rng([seed, first]).random((rows, count))
        yield np.ascontiguousarray(keys.T).argsort(axis=1).ravel()


@dataclass(eq=False, repr=False)
class HuberSGD(InterceptLearner):
    """Linear regression by passes of SGD on the Huber loss, starting from zero.

    Parameters
    ----------
    learning_rate : float
        The rate η. `fit` refuses one above 2 / (the largest squared row length), where the bound
        fails.
    epochs : int
        The passes over the rows, R.
    epsilon : float
        The loss is quadratic up to this, in the units of y.
    fit_intercept : bool
        Add a constant feature, whose weight is anchored at the interquartile mean of y.
    intercept_scaling : float
        That feature's value.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Examples
    --------
    >>> HuberSGD(0.1, 99, fit_intercept=False).fit([1, 2], [2, 4]).coef_.round(2)
    array([2.])
    """

    advice = "lower learning_rate, epochs or epsilon"

    learning_rate: float = 0.001
    epochs: int = 15
    epsilon: float = 1.0
    fit_intercept: bool = True
    _: KW_ONLY
    intercept_scaling: float = 1.0
    random_state: Any = None

    def influence(self, X: ArrayLike) -> Floats:
        """Return Rηρ, how far adding each row could move θ.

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
        >>> HuberSGD(0.1, 10, fit_intercept=False).fit([1], [2]).influence([3])
        array([3.])
        """
        return self._own_steps(X) + self.added_shift_

    def replacement_influence(self, X: ArrayLike) -> Floats:
        """Return 2Rηρ, how far changing each added row's target could move θ.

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
        >>> HuberSGD(0.1, 10, fit_intercept=False).fit([1], [2]).replacement_influence([3])
        array([6.])
        """
        return 2 * self._own_steps(X) + self.replaced_shift_

    def _own_steps(self, X: ArrayLike) -> Floats:
        return self.epochs * self.learning_rate * self.epsilon * self.sensitivity(X)

    def _prepare(self, features: Floats) -> None:
        super()._prepare(features)
        check_count(self.epochs, "epochs")
        rate = check_positive(self.learning_rate, "learning_rate")
        smoothness = squared_norms(features) + self._constant**2
        if rate * smoothness.max() > 2:
            raise InputError(
                f"learning_rate = {rate:g} breaks the step-size condition of the stability bound: "
                f"row {smoothness.argmax()} (counting from 0) allows at most "
                f"{2 / smoothness.max():.4g}; lower it, or pass standardize=True to StableConformal"
            )
        self.seed_ = shared_seed(self.random_state)

    def _fitted(self) -> dict[str, Any]:
        return super()._fitted() | {"coef_": (self.n_features_in_,), "seed_": int}

    def _train(self, features: Floats, targets: Floats) -> None:
        from .sgd_compiled import huber_steps

        centre, design = self._centre(targets), self._design(features)
        centred, weights = targets - centre, np.zeros(design.shape[1])
        rate, epsilon = float(self.learning_rate), float(self.epsilon)
        for order in reshuffles(len(design), self.epochs, self.seed_):
            huber_steps(design, centred, order, weights, rate, epsilon)
        self._keep(weights, centre)
