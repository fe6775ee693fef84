"""The prediction band as a scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError, warn
from ....common.validation import (
    Floats,
    as_matrix,
    as_vector,
    check_choice,
    check_fraction,
    check_positive,
)
from ..inputs import (
    as_generator,
    as_scores,
    by_name,
    column_names,
    fitted_columns,
    keep_names,
    training_rows,
)
from ..kernels import around
from ..saving import Bound, Saveable, restore_fitted, restore_names, restored, settings_of
from .calibration import CALIBRATIONS, calibrate, check_delta
from .diagnostics import warn_if_capped, warn_if_outlier
from .model import BandFamily, FactoredRows, FittedBand
from .tuning import choose_gamma, natural_gamma

__all__ = ["PredictionBand"]

_VANISHING_GAMMA = 1e-9
_FITTED = {
    "objective_": float,
    "duality_gap_": float,
    "rank_": int,
    "mean_rank_": int,
    "rank_capped_": bool,
    "threshold_": Bound,
    "guarantee_": str,
    "n_features_in_": int,
    "gamma_": float | None,
    "outlier_": int | None,
}


@dataclass(eq=False, repr=False)
class PredictionBand(Saveable, BaseEstimator):
    """A band whose width follows the noise: m(x) ± √((1 + δ) v(x)).

    From Liang's "Universal Prediction Band via Semi-Definite Programming". `fit` finds the simplest
    variance v that holds every training row, and `conformalize` chooses δ on other rows. Features
    are used as given, so put them on one scale.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    gamma : float, optional
        The price of a complex mean in program (3). If omitted, it is the one of six values that
        gives the shortest band on validation rows.
    mean_kernel, variance_kernel : str
        "rbf", "linear", "polynomial", "matern" or "inverse_multiquadric". The variance kernel
        "identity" gives kernel ridge regression.
    mean_gamma, variance_gamma : float, optional
        The kernel's scale. If omitted, 1 for a polynomial, and for a radial kernel 1 / the median
        squared distance (for the variance, also / the number of features).
    mean_degree, variance_degree, mean_coef0, variance_coef0 : float
        As in (coef0 + gamma x·z)^degree.
    center : bool
        Whether program (3) first takes the average off the targets.
    max_rank : int
        The cap on each kernel's rank.
    variance_floor : float
        The least variance, as a multiple of the squared median training residual.
    calibration : str
        "split" for split conformal, or "dyadic" for the paper's Algorithm 1.
    max_delta : float, optional
        Algorithm 1's Δ; if omitted, the least δ that covers every calibration row.
    delta : float, optional
        A δ to use until `conformalize` is called, with no guarantee.
    random_state : int or RandomState
        Seeds the validation split.

    Attributes
    ----------
    objective_, duality_gap_ : float
        The program's value, and the most by which it can exceed the optimum at this rank, as a
        share.
    gamma_ : float or None
        The γ used, or None under program (1).
    rank_, mean_rank_ : int
        The kernels' ranks.
    rank_capped_ : bool
        Whether `max_rank` cut either short.
    outlier_ : int or None
        The training row that sets the whole band.
    threshold_, delta_ : float
        1 + δ, and δ.
    guarantee_ : str
        "exact", "approximate" or "heuristic".

    Examples
    --------
    >>> x = np.random.default_rng(0).uniform(0, 2, 400)
    >>> y = x * np.random.default_rng(1).normal(size=400)
    >>> band = PredictionBand().fit(x[:200], y[:200]).conformalize(x[200:], y[200:])
    >>> narrow, wide = np.diff(band.predict_interval([0.2, 1.8]))[:, 0]
    >>> bool(wide > 2 * narrow), band.guarantee_
    (True, 'exact')
    """

    alpha: float = 0.1
    _: KW_ONLY
    gamma: float | None = None
    mean_kernel: str = "rbf"
    mean_gamma: float | None = None
    mean_degree: int = 2
    mean_coef0: float = 1.0
    variance_kernel: str = "rbf"
    variance_gamma: float | None = None
    variance_degree: int = 2
    variance_coef0: float = 1.0
    center: bool = False
    max_rank: int = 200
    variance_floor: float = 0.01
    calibration: str = "split"
    max_delta: float | None = None
    delta: float | None = None
    random_state: int | np.random.RandomState | None = 0

    _version_key = "state_version"

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        predictions: ArrayLike | None = None,
        *,
        validation: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Self:
        """Solve program (1) around `predictions`, or program (3) without them, on all the rows.

        Raises `SolverError` unless the solution is shown to be within 10⁻⁴ of the optimum.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        y : array-like of shape (rows,)
            The targets.
        predictions : array-like of shape (rows,), optional
            From a model that has not seen these rows. Every later call then needs its own.
        validation : (X, y), optional
            The rows on which an omitted γ is chosen; by default, a split of these.

        Returns
        -------
        Self
            The band, not yet calibrated.

        Examples
        --------
        >>> PredictionBand().fit([0, 1, 2], [1, -1, 2], [0, 0, 0]).guarantee_
        'heuristic'
        """
        self._calibration_settings()  # refuse a bad one before the solve, not after
        threshold = 1 + (check_delta(self.delta, "delta") or 0.0)
        if self.gamma is not None:
            check_positive(self.gamma, "gamma", allow_zero=True)
        points, names = training_rows(X, y)[0], column_names(X)
        targets = _as_targets(y, "y", len(points))
        settings = BandFamily.of(vars(self), points, learn_mean=predictions is None)

        gamma = 0.0
        if predictions is not None:
            given = _as_targets(predictions, "predictions", len(points))
            problem = FactoredRows(
                points, targets - given, settings, np.abs(targets) + np.abs(given)
            )
        else:
            problem = FactoredRows(points, targets, settings)
            if self.gamma is None:
                held = _as_validation(validation, points.shape[1], names)
                gamma = choose_gamma(problem, held, as_generator(self.random_state))
            else:
                gamma = float(self.gamma) or _VANISHING_GAMMA * natural_gamma(problem)
        fit = problem.fit(gamma)
        capped, outlier = warn_if_capped(problem), warn_if_outlier(problem, gamma, fit.band)

        self._band = fit.band
        self.objective_, self.duality_gap_ = fit.objective, fit.gap
        self.gamma_ = gamma if problem.mean else None
        self.rank_ = len(problem.variance.anchors if problem.variance else points)
        self.mean_rank_ = len(problem.mean.anchors) if problem.mean else 0
        self.rank_capped_, self.outlier_ = capped, outlier
        self.threshold_, self.guarantee_ = threshold, "heuristic"
        self.n_features_in_ = points.shape[1]
        keep_names(self, names)
        return self

    def conformalize(
        self, X: ArrayLike, y: ArrayLike, predictions: ArrayLike | None = None
    ) -> Self:
        """Choose δ on rows that `fit` has not seen.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        y : array-like of shape (rows,)
            The targets.
        predictions : array-like of shape (rows,), optional
            A model's predictions, if the band is fitted around such.

        Returns
        -------
        Self
            The calibrated band.

        Examples
        --------
        >>> band = PredictionBand(0.5).fit([0, 1, 2], [1, -1, 2], [0, 0, 0])
        >>> band.conformalize([0.5, 1.5], [1, -1], [0, 0]).guarantee_
        'exact'
        """
        points = self._points(X)
        residuals = _as_targets(y, "y", len(points)) - self._centres(points, predictions)
        scores = residuals**2 / self._band.variances(points)
        self.threshold_, self.guarantee_ = calibrate(scores, *self._calibration_settings())
        keep_names(self, list(getattr(self, "feature_names_in_", ())) or column_names(X))
        return self

    @property
    def delta_(self) -> float:
        return self.threshold_ - 1

    def predict(self, X: ArrayLike, predictions: ArrayLike | None = None) -> Floats:
        """Return the mean m(x), which under program (1) is `predictions`.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        predictions : array-like of shape (rows,), optional
            A model's predictions, if the band is fitted around such.

        Returns
        -------
        ndarray of shape (rows,)
            The band's centres.

        Examples
        --------
        >>> band = PredictionBand(gamma=1e-6, mean_kernel="linear").fit([0, 1, 2], [1, 3, 5])
        >>> band.predict([3]).round(1)
        array([7.])
        """
        return self._centres(self._points(X), predictions)

    def variance(self, X: ArrayLike) -> Floats:
        """Return v(x), before calibration. It envelops the squared residuals, not their mean.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            At a training row, at least its squared residual.

        Examples
        --------
        >>> PredictionBand().fit([0, 1, 2], [1, -1, 2], [0, 0, 0]).variance([2]).round(2)
        array([4.])
        """
        points = self._points(X)
        return self._band.variances(points)

    def predict_interval(self, X: ArrayLike, predictions: ArrayLike | None = None) -> Floats:
        """Return the band at each row.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        predictions : array-like of shape (rows,), optional
            A model's predictions, if the band is fitted around such.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends.

        Examples
        --------
        >>> band = PredictionBand(delta=0).fit([0, 1, 2], [1, -1, 2], [0, 0, 0])
        >>> band.predict_interval([2], [10]).round(2)
        array([[ 8., 12.]])
        """
        points = self._points(X)
        centres = self._centres(points, predictions)
        if self.guarantee_ == "heuristic" and self.delta is None:
            warn(
                "the band is not calibrated, so alpha has no effect: call conformalize on "
                "held-out rows, or set delta=0 to use the band as fitted"
            )
        widths = np.sqrt(self.threshold_) * np.sqrt(self._band.variances(points))
        if self.guarantee_ != "heuristic":
            # A score tied with the threshold must stay inside despite rounding.
            widths *= 1 + 1e-13
        return around(centres, widths)

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self)
        fitted = {name: getattr(self, name) for name in _FITTED}
        if hasattr(self, "feature_names_in_"):
            fitted["feature_names_in_"] = list(self.feature_names_in_)
        band = {name: part for name, part in vars(self._band).items() if part is not None}
        return {"params": settings_of(self), "fitted": fitted, "band": band}

    @classmethod
    def _restore(cls, state: Mapping[str, Any]) -> Self:
        model = cls(**state["params"])
        restore_fitted(model, state["fitted"], _FITTED)
        check_choice(model.guarantee_, "guarantee_", ("exact", "approximate", "heuristic"))
        restore_names(model, state["fitted"].get("feature_names_in_"), model.n_features_in_)
        model._band = restored(FittedBand, state["band"], "band")
        model._band.check(model.n_features_in_)
        return model

    def _calibration_settings(self) -> tuple[float, str, float | None]:
        return (
            check_fraction(self.alpha, "alpha"),
            check_choice(self.calibration, "calibration", CALIBRATIONS),
            check_delta(self.max_delta, "max_delta"),
        )

    def _points(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        return as_matrix(fitted_columns(self, X), "X", columns=self.n_features_in_)

    def _centres(self, points: Floats, predictions: ArrayLike | None) -> Floats:
        if self._band.mean is None:
            if predictions is None:
                raise InputError("the band was fitted around predictions, so it needs them here")
            return as_vector(predictions, "predictions", rows=len(points))
        if predictions is not None:
            raise InputError("the band learnt its own mean, so it takes no predictions")
        return self._band.centres(points)


def _as_targets(values: ArrayLike, name: str, rows: int) -> Floats:
    """Convert targets or predictions, refusing sizes whose squares a float cannot hold."""
    vector = as_scores(values, rows, name)
    if 0 < (largest := np.abs(vector).max(initial=0.0)) < 1e-100:
        raise InputError(f"{name} is of size {largest:.3g}; rescale it to above 1e-100")
    return vector


def _as_validation(pair: Any, columns: int, names: Any) -> tuple[Floats, Floats] | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("validation must be a pair (X, y)")
    points = as_matrix(by_name(pair[0], names, "validation X"), "validation X", columns=columns)
    if len(points) == 0:
        raise InputError("validation has no rows")
    return points, _as_targets(pair[1], "validation y", len(points))
