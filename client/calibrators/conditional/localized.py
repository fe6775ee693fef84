"""Randomly localised conformal prediction (RLCP; Hore and Barber), a baseline."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.conformal.quantiles import weighted_quantile
from ....common.validation import Floats, check_fraction, check_positive
from ..inputs import as_points, as_scores, column_names, draw_seed, fitted_columns, keep_names
from .sets import NOT_CALIBRATED, CutoffMixin, batch_generator, warn_of_infinite

__all__ = ["RandomlyLocalized"]


@dataclass(eq=False, repr=False)
class RandomlyLocalized(CutoffMixin, BaseEstimator):
    """Weighted conformal prediction around a random centre near each test point.

    The centre is drawn from the density exp(−γ‖w − x‖²), and the same kernel weights the rows.
    Marginal coverage of at least 1 − α is exact if γ is chosen without the calibration rows.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    gamma : float
        The inverse squared bandwidth.
    random_state : int or generator, optional
        Seeds the centres.

    Examples
    --------
    >>> RandomlyLocalized().conformalize(np.zeros(19), np.arange(1, 20)).cutoffs([0])
    array([18.])
    """

    alpha: float = 0.1
    _: KW_ONLY
    gamma: float = 1.0
    random_state: Any = None

    def conformalize(self, X: ArrayLike, scores: ArrayLike) -> Self:
        """Keep the calibration rows.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        scores : array-like of shape (rows,)
            Nonconformity scores, larger for a worse fit.

        Returns
        -------
        Self
            The calibrated estimator.

        Examples
        --------
        >>> RandomlyLocalized().conformalize([0, 1], [3, 2]).guarantee_
        'exact'
        """
        check_fraction(self.alpha, "alpha")
        check_positive(self.gamma, "gamma")
        points = as_points(X)
        values, seed = as_scores(scores, len(points)), draw_seed(self.random_state)
        order = np.argsort(values)
        self.points_, self.scores_, self.seed_ = points[order], values[order], seed
        self.guarantee_ = "exact"
        keep_names(self, column_names(X))
        return self

    def fit(self, X: ArrayLike, scores: ArrayLike) -> Self:
        """Do as `conformalize`; there is nothing else to learn.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        scores : array-like of shape (rows,)
            Nonconformity scores, larger for a worse fit.

        Returns
        -------
        Self
            The calibrated estimator.

        Examples
        --------
        >>> RandomlyLocalized().fit([0, 1], [3, 2]).scores_
        array([2., 3.])
        """
        return self.conformalize(X, scores)

    def cutoffs(self, X: ArrayLike) -> Floats:
        """Return each row's largest score that conforms.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The cutoffs, infinite where a row's centre has too little weight near it.

        Examples
        --------
        >>> RandomlyLocalized(0.5).fit([0, 0, 0], [1, 2, 3]).cutoffs([0])
        array([2.])
        """
        check_is_fitted(self, msg=NOT_CALIBRATED)
        points = as_points(fitted_columns(self, X), columns=self.points_.shape[1])
        shifts = batch_generator(self.seed_, points).normal(size=points.shape)
        shifts /= np.sqrt(2 * self.gamma)
        cutoffs = np.empty(len(points))
        for row, (point, shift) in enumerate(zip(points, shifts, strict=True)):
            squared = np.append(((self.points_ - point - shift) ** 2).sum(axis=1), shift @ shift)
            weights = np.exp(-self.gamma * (squared - squared.min()))  # cannot all underflow
            cutoffs[row] = weighted_quantile(
                self.scores_, weights[:-1], self.alpha, test_weight=weights[-1], warn=False
            )
        warn_of_infinite(cutoffs, self.alpha)
        return cutoffs
