"""Full and oracle conformal prediction, which refit for each test row (Algorithms 4 and 5)."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_quantile, conformal_rank
from ....common.errors import InputError
from ....common.validation import Bools, Floats, as_vector, check_count
from ..kernels import around
from .base import IntervalEstimator
from .learner import StableLearner, augmented_predictions, fitted_copy, predictions
from .lines import ranked_line
from .tables import Table, take

__all__ = ["FullConformal", "OracleConformal"]


@dataclass(eq=False, repr=False)
class _Refitting(IntervalEstimator):
    learner: Any
    alpha: float = 0.1

    def _fit(self, features: Table, targets: Floats) -> None:
        self.features_, self.targets_ = deepcopy(features), targets.copy()
        self.learner_ = fitted_copy(self.learner, features, targets)
        self._scores = np.abs(targets - predictions(self.learner_, features))
        self.guarantee_ = "exact"

    def _refit(self, row: Table, target: float) -> tuple[float, Floats]:
        """Return the prediction at the added row, and all n + 1 scores."""
        fitted = augmented_predictions(self.learner_, self.features_, self.targets_, row, target)
        return fitted[-1], np.abs(np.append(self.targets_, target) - fitted)


@dataclass(eq=False, repr=False)
class FullConformal(_Refitting):
    """Refits any regressor with each value of a grid as the test row's target.

    The interval is short of the true set by up to one step at each end, and cannot pass the grid's
    ends, so coverage is approximate.

    Parameters
    ----------
    learner : regressor
        Any object with `fit` and `predict`. It is copied, and gets the rows as they are given.
    alpha : float
        The share of misses allowed.
    grid : int or array-like
        The values, or their number; they then span the targets and one standard deviation on each
        side.

    Examples
    --------
    >>> from fedcp.client.calibrators import HuberRidge
    >>> FullConformal(HuberRidge(), grid=3).fit([0, 1], [0, 2]).grid_
    array([-1.,  1.,  3.])
    """

    _: KW_ONLY
    grid: int | ArrayLike = 100

    def _fit(self, features: Table, targets: Floats) -> None:
        super()._fit(features, targets)
        if isinstance(self.grid, Integral):
            size, margin = check_count(self.grid, "grid", least=2), self.targets_.std()
            self.grid_ = np.linspace(
                self.targets_.min() - margin, self.targets_.max() + margin, size
            )
        else:
            self.grid_ = np.unique(as_vector(self.grid, "grid"))
            if len(self.grid_) == 0:
                raise InputError("grid is empty")
        self.guarantee_ = "approximate"

    def predict_set(self, X: ArrayLike) -> Bools:
        """Return whether each value of `grid_` is accepted.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows, grid values)
            True for each value in the set.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> model = FullConformal(HuberRidge(), grid=[0, 5]).fit(np.zeros(20), np.tile([-1, 1], 10))
        >>> model.predict_set([0])
        array([[ True, False]])
        """
        rows = _each_row(self._rows(X))
        if self._too_few(len(self.targets_)):
            return np.ones((len(rows), len(self.grid_)), dtype=bool)
        accepted = [self._accepts(row, value) for row in rows for value in self.grid_]
        return np.array(accepted, dtype=bool).reshape(len(rows), len(self.grid_))

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return the span of the accepted values, searching the grid inward from each end.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends, or the prediction alone if no value is accepted.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> model = FullConformal(HuberRidge(), grid=[-5, -0.5, 0.5, 5])
        >>> model.fit(np.zeros(20), np.tile([-1, 1], 10)).predict_interval([0])
        array([[-0.5,  0.5]])
        """
        features = self._rows(X)
        centres = predictions(self.learner_, features)
        if self._too_few(len(self.targets_)):
            return around(centres, np.inf)
        rows, intervals = _each_row(features), around(centres, 0.0)
        for row, interval, radius in zip(rows, intervals, self._reach(features), strict=True):
            values = self.grid_[~(np.abs(self.grid_ - interval[0]) > radius)]
            lowest = next((value for value in values if self._accepts(row, value)), None)
            if lowest is not None:
                above = values[values > lowest][::-1]
                highest = next((value for value in above if self._accepts(row, value)), lowest)
                interval[:] = lowest, highest
        return intervals

    def _accepts(self, row: Table, target: float) -> bool:
        _, scores = self._refit(row, target)
        return bool(scores[-1] <= conformal_quantile(scores[:-1], self.alpha))

    def _reach(self, features: Table) -> Floats:
        """Return the distance from the prediction past which a proved bound rejects every value."""
        model = self.learner_
        if not isinstance(model, StableLearner) or model.guarantee != "exact":
            return np.full(features.shape[0], np.inf)
        rank, influences = conformal_rank(len(self._scores), self.alpha), model.influence(features)
        if not np.isfinite(influences).all():
            return np.full(features.shape[0], np.inf)
        quantiles = ranked_line(self._scores, model.sensitivity(self.features_), influences, rank)
        return quantiles + model.sensitivity(features) * influences


class OracleConformal(_Refitting):
    """A yardstick for experiments: it refits with each test row's true target.

    Parameters
    ----------
    learner : regressor
        Any object with `fit` and `predict`. It is copied, and gets the rows as they are given.
    alpha : float
        The share of misses allowed.

    Examples
    --------
    >>> from fedcp.client.calibrators import HuberRidge
    >>> OracleConformal(HuberRidge()).fit([0, 1], [0, 2]).guarantee_
    'exact'
    """

    def predict_interval(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """Return intervals, given the test rows' targets.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        y : array-like of shape (rows,)
            The targets.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends.

        Examples
        --------
        >>> from fedcp.client.calibrators import HuberRidge
        >>> model = OracleConformal(HuberRidge()).fit(np.zeros(20), np.tile([-1, 1], 10))
        >>> model.predict_interval([0], [0]).round(2)
        array([[-1.,  1.]])
        """
        rows = _each_row(self._rows(X))
        targets = as_vector(y, "y", rows=len(rows))
        index = conformal_rank(len(self.targets_), self.alpha) - 1
        intervals = np.empty((len(rows), 2))
        for interval, row, target in zip(intervals, rows, targets, strict=True):
            centre, scores = self._refit(row, target)
            radius = np.partition(scores, index)[index]
            interval[:] = centre - radius, centre + radius
            if scores[-1] <= radius:  # it can equal the radius, and rounding must not drop it
                interval[:] = min(interval[0], target), max(interval[1], target)
        return intervals


def _each_row(table: Table) -> list[Table]:
    return [take(table, [row]) for row in range(table.shape[0])]
