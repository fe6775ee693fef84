"""Split conformal prediction and its multi-split forms, for comparison (Appendices B and C)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_quantile
from ....common.validation import Floats, check_choice, check_count, check_fraction
from ..inputs import as_generator
from .base import IntervalEstimator, Screening, around
from .learner import fitted_copy, predictions
from .screening import stable_p_values

__all__ = ["MultiSplitConformal", "SplitConformal"]

_VOTES_AT_ONCE = 2**20


@dataclass(eq=False, repr=False)
class SplitConformal(Screening):
    """Fits any regressor on a random `train_share` of the rows, and scores the rest."""

    learner: Any
    alpha: float = 0.1
    _: KW_ONLY
    train_share: float = 0.7
    random_state: Any = None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Split the rows, fit, and calibrate."""
        features, targets = self._training_rows(X, y)
        size = max(1, round(check_fraction(self.train_share, "train_share") * len(targets)))
        train, held = np.split(as_generator(self.random_state).permutation(len(targets)), [size])
        self.learner_ = fitted_copy(self.learner, features[train], targets[train])
        self.targets_, self.fitted_ = targets[held], predictions(self.learner_, features[held])
        self.scores_ = np.abs(self.targets_ - self.fitted_)
        self.guarantee_ = "exact"
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Return the learner's predictions."""
        features = self._test_rows(X)
        return predictions(self.learner_, features)

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return (rows, 2) intervals."""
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
class MultiSplitConformal(IntervalEstimator):
    """Merges `n_splits` split intervals, each at level alpha / 2, by vote.

    `vote="majority"` (Solari and Djordjilović) keeps the values in more than half of them.
    `vote="exchangeable"` (Gasparin and Ramdas) keeps those in more than half of the first k, for
    every k. The interval spans the values kept. If there are none, it is the median prediction.
    """

    learner: Any
    alpha: float = 0.1
    _: KW_ONLY
    vote: str = "majority"
    n_splits: int = 30
    train_share: float = 0.7
    random_state: Any = None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit and calibrate on each split."""
        check_choice(self.vote, "vote", ("majority", "exchangeable"))
        features, targets = self._training_rows(X, y)
        rng = as_generator(self.random_state)
        self.splits_ = [
            SplitConformal(self.learner, train_share=self.train_share, random_state=rng).fit(
                features, targets
            )
            for _ in range(check_count(self.n_splits, "n_splits"))
        ]
        self.guarantee_ = "exact"
        return self

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return (rows, 2) intervals."""
        features = self._test_rows(X)
        level = check_fraction(self.alpha, "alpha") / 2
        radii = np.array(
            [
                conformal_quantile(split.scores_, level, warn=split is self.splits_[0])
                for split in self.splits_
            ]
        )
        centres = np.column_stack([split.predict(features) for split in self.splits_])
        intervals = np.empty((len(features), 2))
        block = max(1, _VOTES_AT_ONCE // len(radii) ** 2)
        for start in range(0, len(features), block):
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
