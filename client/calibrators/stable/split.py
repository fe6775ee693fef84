"""Split conformal prediction and its multi-split forms, for comparison (Appendices B and C)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_quantile
from ....common.validation import Floats, as_vector, check_choice, check_count, check_fraction
from ..inputs import as_generator
from ..kernels import around
from .base import IntervalEstimator, Screening
from .learner import fitted_copy, predictions
from .screening import stable_p_values
from .tables import Table, take

__all__ = ["MultiSplitConformal", "SplitConformal"]

_VOTES_AT_ONCE = 2**20


class _Splitting(IntervalEstimator):
    random_state: Any

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Split the rows, fit, and calibrate.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features. A frame, a sparse matrix or NaN reaches a user's own learner as it
            is.
        y : array-like of shape (rows,)
            The targets.
        sample_weight : array-like of shape (rows,), optional
            For the learner's `fit`, or a pipeline's last step. Calibration counts each row once.

        Returns
        -------
        Self
            The calibrated estimator.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> len(SplitConformal(HuberRidge()).fit(np.arange(100), np.arange(100)).scores_)
        30
        """
        check_fraction(self.alpha, "alpha")

        generator, weights = as_generator(self.random_state), None
        if sample_weight is not None:
            weights = as_vector(sample_weight, "sample_weight", rows=len(as_vector(y, "y")))
        start = generator.get_state()

        def fit(features: Table, targets: Floats) -> None:
            generator.set_state(start)  # a second attempt takes the same split
            self._fit(features, targets, weights, generator)

        return self._fit_rows(X, y, fit, as_given=self._passes_rows_on())


@dataclass(eq=False, repr=False)
class SplitConformal(_Splitting, Screening):
    """Fits any regressor on a random `train_share` of the rows, and scores the rest.

    Parameters
    ----------
    learner : regressor
        Any object with `fit` and `predict`. It is copied, and gets the rows as they are given.
    alpha : float
        The share of misses allowed.
    train_share : float
        The share of the rows that train; the others calibrate.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Examples
    --------
    >>> from fedcp.client.calibrators import HuberRidge
    >>> x = np.arange(100)
    >>> SplitConformal(HuberRidge()).fit(x, x).guarantee_
    'exact'
    """

    learner: Any
    alpha: float = 0.1
    _: KW_ONLY
    train_share: float = 0.7
    random_state: Any = None

    def _fit(self, features: Table, targets: Floats, weights: Floats | None, rng: Any) -> None:
        size = max(1, round(check_fraction(self.train_share, "train_share") * len(targets)))
        train, held = np.split(rng.permutation(len(targets)), [size])
        weights = None if weights is None else weights[train]
        self.learner_ = fitted_copy(self.learner, take(features, train), targets[train], weights)
        self.targets_, self.fitted_ = (
            targets[held],
            predictions(self.learner_, take(features, held)),
        )
        self.scores_ = np.abs(self.targets_ - self.fitted_)
        self.guarantee_ = "exact"

    def predict(self, X: ArrayLike) -> Floats:
        """Return the learner's predictions.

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
        >>> from fedcp.client.calibrators import HuberRidge
        >>> SplitConformal(HuberRidge()).fit(np.arange(20), np.full(20, 7)).predict([3])
        array([7.])
        """
        features = self._rows(X)
        return predictions(self.learner_, features)

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return each prediction ± the conformal quantile of the held-out errors.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends, infinite if the rows are too few.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> model = SplitConformal(HuberRidge(), random_state=0)
        >>> model.fit(np.zeros(400), np.tile([2, 4], 200)).predict_interval([0]).round()
        array([[2., 4.]])
        """
        return around(self.predict(X), conformal_quantile(self.scores_, self.alpha))

    def _p_values(self, features: Floats, thresholds: Floats, score: str) -> Floats:
        centres = predictions(self.learner_, features)
        return stable_p_values(
            score,
            targets=self.targets_,
            fitted=self.fitted_,
            sensitivities=np.zeros_like(self.fitted_),
            thresholds=thresholds,
            centres=centres,
            test_sensitivities=np.zeros_like(centres),
            influences=np.zeros_like(centres),
        )


@dataclass(eq=False, repr=False)
class MultiSplitConformal(_Splitting):
    """Merges split intervals, each at level alpha / 2, by vote.

    Parameters
    ----------
    learner : regressor
        Any object with `fit` and `predict`. It is copied, and gets the rows as they are given.
    alpha : float
        The share of misses allowed.
    vote : str
        "majority" (Solari and Djordjilović) keeps the values in more than half of them.
        "exchangeable" (Gasparin and Ramdas) keeps those in more than half of the first k, for every
        k.
    n_splits : int
        The number of splits.
    train_share : float
        The share of the rows that train; the others calibrate.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Examples
    --------
    >>> from fedcp.client.calibrators import HuberRidge
    >>> x = np.arange(100)
    >>> len(MultiSplitConformal(HuberRidge(), n_splits=3).fit(x, x).splits_)
    3
    """

    learner: Any
    alpha: float = 0.1
    _: KW_ONLY
    vote: str = "majority"
    n_splits: int = 30
    train_share: float = 0.7
    random_state: Any = None

    def _fit(self, features: Table, targets: Floats, weights: Floats | None, rng: Any) -> None:
        check_choice(self.vote, "vote", ("majority", "exchangeable"))
        self.splits_ = [
            SplitConformal(self.learner, train_share=self.train_share, random_state=rng).fit(
                features, targets, weights
            )
            for _ in range(check_count(self.n_splits, "n_splits"))
        ]
        self.guarantee_ = "exact"

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return the span of the values that the vote keeps.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends, or the median prediction if no value is kept.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> model = MultiSplitConformal(HuberRidge(), n_splits=3, random_state=0)
        >>> model.fit(np.zeros(400), np.tile([2, 4], 200)).predict_interval([0]).round()
        array([[2., 4.]])
        """
        features = self._rows(X)
        level = check_fraction(self.alpha, "alpha") / 2
        radii = np.array(
            [
                conformal_quantile(split.scores_, level, warn=split is self.splits_[0])
                for split in self.splits_
            ]
        )
        centres = np.column_stack([split.predict(features) for split in self.splits_])
        intervals = np.empty((len(centres), 2))
        block = max(1, _VOTES_AT_ONCE // len(radii) ** 2)
        for start in range(0, len(centres), block):
            intervals[start : start + block] = self._merge(centres[start : start + block], radii)
        return intervals

    def _merge(self, centres: Floats, radii: Floats) -> Floats:
        """The kept set is closed, so its ends are among the intervals' own ends."""
        lower, upper = centres - radii, centres + radii
        ends = np.hstack([lower, upper])
        inside = (lower[:, None] <= ends[..., None]) & (ends[..., None] <= upper[:, None])
        majority = 2 * inside.cumsum(axis=2) > np.arange(1, len(radii) + 1)
        kept = majority[..., -1] if self.vote == "majority" else majority.all(axis=2)
        span = np.column_stack(
            [
                ends.min(axis=1, where=kept, initial=np.inf),
                ends.max(axis=1, where=kept, initial=-np.inf),
            ]
        )
        return np.where(kept.any(axis=1)[:, None], span, np.median(centres, axis=1)[:, None])
