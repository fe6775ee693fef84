"""Bagging of any regressor, with its output clipped (Lee and Zhang, Theorems 5 and 6).

Bags from n + 1 rows can be drawn by taking bags from n rows and giving each slot to the new row
with chance 1 / (n + 1). A bag then changes with chance p = 1 − (1 − 1 / (n + 1))^size. If N of
the B bags change, no prediction moves by more than wN / B, where w is the width of the range.
That holds at every point and for every target at once, and N is binomial.

The "tight" bound is this with N at its 1 − δ quantile. Hoeffding's inequality and
p ≤ ½√(p / (1 − p)) put it below Theorem 6's value, which therefore needs no union over the rows.
"""

import copy
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, check_choice, check_count, check_fraction
from .learner import BuiltInLearner, fitted_copy, predictions, shared_seed
from .tables import take

__all__ = ["BoundedBagging"]


@dataclass(eq=False, repr=False)
class BoundedBagging(BuiltInLearner):
    """The mean of regressors that are each fitted on a few drawn rows, and clipped.

    Parameters
    ----------
    estimator : scikit-learn regressor, optional
        By default, a decision tree.
    output_range : (lowest, highest)
        Predictions are clipped to it. It must be known before the rows are seen.
    n_bags : int
        The number of regressors.
    bag_size : int, optional
        The rows drawn for each, √n by default.
    bound : str
        "tight" and "paper" (Theorem 6) fail with chance `delta`. "limit" is Theorem 5, for
        infinitely many bags, and so is approximate.
    delta : float
        Coverage is at least 1 − alpha − delta.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Examples
    --------
    >>> BoundedBagging(output_range=(0, 1)).guarantee
    'with high probability'
    """

    advice = "lower bag_size, raise n_bags, or narrow output_range"

    estimator: Any = None
    _: KW_ONLY
    output_range: tuple[float, float] | None = None
    n_bags: int = 200
    bag_size: int | None = None
    bound: str = "tight"
    delta: float = 0.01
    random_state: Any = None

    @property
    def guarantee(self) -> str:
        """How the bound holds."""
        return "approximate" if self.bound == "limit" else "with high probability"

    @property
    def _needs_numbers(self) -> bool:
        return self.estimator is None

    def predict(self, X: ArrayLike) -> Floats:
        """Return the mean of the clipped predictions.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            Values within `output_range`.

        Examples
        --------
        >>> BoundedBagging(output_range=(0, 1), n_bags=2).fit([1, 2], [5, 5]).predict([1])
        array([1.])
        """
        features = self._rows(X)
        total = np.zeros(features.shape[0])
        for model in self.estimators_:
            total += predictions(model, features).clip(*self.range_)
        return total / len(self.estimators_)

    def sensitivity(self, X: ArrayLike) -> Floats:
        """Return w, the width of the output range, for each row.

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
        >>> BoundedBagging(output_range=(0, 4), n_bags=2).fit([1, 2], [1, 2]).sensitivity([1])
        array([4.])
        """
        return np.full(self._rows(X).shape[0], self.range_[1] - self.range_[0])

    def influence(self, X: ArrayLike) -> Floats:
        """Return the share of w by which adding each row could move a prediction.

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
        >>> bags = BoundedBagging(output_range=(0, 1), n_bags=4, bag_size=1)
        >>> bags.fit(np.arange(99), np.zeros(99)).influence([1])
        array([0.25])
        """
        from scipy.stats import binom

        rows = self._rows(X).shape[0]
        p = 1 - (1 - 1 / (self.n_rows_ + 1)) ** self.bag_size_
        if self.bound == "tight":
            return np.full(rows, binom.isf(self.delta, self.n_bags, p) / self.n_bags)
        share = math.sqrt(p / (1 - p)) / 2 if p < 1 else math.inf
        if self.bound == "paper":
            share += math.sqrt(2 / self.n_bags * math.log(4 / self.delta))
        return np.full(rows, share)

    def replacement_influence(self, X: ArrayLike) -> Floats:
        """Return `influence`: a changed target reaches the same bags as an added row.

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
        >>> bags = BoundedBagging(output_range=(0, 1), n_bags=4, bag_size=1)
        >>> bags.fit(np.arange(99), np.zeros(99)).replacement_influence([1])
        array([0.25])
        """
        return self.influence(X)

    def refit(self, X: Floats, y: Floats) -> Self:
        """Return a copy for the training rows and one more, fitting only the bags that draw it.

        Parameters
        ----------
        X, y : array-like
            The training rows, followed by one more.

        Returns
        -------
        Self
            The copy.

        Examples
        --------
        >>> bags = BoundedBagging(output_range=(0, 1), n_bags=2)
        >>> bags.fit([1], [0]).refit([1, 2], [0, 1]).n_rows_
        2
        """
        X, y = self._rows(X), as_floats(y, "y")
        taken = np.random.default_rng([self.seed_, len(y)]).random(self.bags_.shape) < 1 / len(y)
        other = copy.copy(self)
        other.n_rows_, other.bags_ = len(y), np.where(taken, len(y) - 1, self.bags_)
        other.estimators_ = [
            fitted_copy(model, take(X, bag), y[bag]) if slots.any() else model
            for model, bag, slots in zip(self.estimators_, other.bags_, taken, strict=True)
        ]
        return other

    def _prepare(self, features: Floats) -> None:
        ends = as_floats(() if self.output_range is None else self.output_range, "output_range")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise InputError(
                f"output_range must be finite (lowest, highest), not {self.output_range!r}; "
                "choose it without looking at the targets, or the bound is void"
            )
        if self.estimator is not None and (
            isinstance(self.estimator, type) or not hasattr(self.estimator, "get_params")
        ):
            raise InputError(f"estimator must be a scikit-learn regressor, not {self.estimator!r}")
        check_count(self.n_bags, "n_bags")
        check_choice(self.bound, "bound", ("tight", "paper", "limit"))
        check_fraction(self.delta, "delta")
        size = math.ceil(math.sqrt(features.shape[0])) if self.bag_size is None else self.bag_size
        self.bag_size_ = check_count(size, "bag_size")
        self.range_ = (float(ends[0]), float(ends[1]))
        self.seed_ = shared_seed(self.random_state)

    def _train(self, features: Floats, targets: Floats) -> None:
        from sklearn.tree import DecisionTreeRegressor

        base = DecisionTreeRegressor() if self.estimator is None else self.estimator
        seeded = [name for name in base.get_params() if name.split("__")[-1] == "random_state"]
        rng = np.random.default_rng(self.seed_)
        self.bags_ = rng.integers(len(targets), size=(self.n_bags, self.bag_size_))
        self.estimators_: list[Any] = []
        for bag in self.bags_:
            model = clone(base).set_params(
                **{name: int(rng.integers(2**31 - 1)) for name in seeded}
            )
            self.estimators_.append(fitted_copy(model, take(features, bag), targets[bag]))
        predictions(self.estimators_[0], take(features, [0]))  # it must take this kind of table
