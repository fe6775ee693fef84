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
from .model import Band, BandFamily, FactoredRows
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
    """The band m(x) ± √((1 + δ) v(x)) of Liang's "Universal Prediction Band via Semi-Definite
    Programming". `fit` finds the simplest variance v that holds every training row, and
    `conformalize` chooses δ on other rows. Features are used as given.

    Parameters
    ----------
    alpha : the share of new rows that the calibrated band may miss.
    gamma : the price of a complex mean in program (3); chosen on validation rows if omitted.
    mean_kernel, variance_kernel : "rbf", "linear", "polynomial", "matern" or
        "inverse_multiquadric". The variance kernel "identity" gives kernel ridge regression.
    mean_gamma, variance_gamma : the kernel's scale. If omitted, 1 for a polynomial, and for a
        radial kernel 1 / the median squared distance (for the variance, also / the features).
    mean_degree, variance_degree, mean_coef0, variance_coef0 : as in (coef0 + gamma x·z)^degree.
    center : whether program (3) first takes the average off the targets.
    max_rank : the cap on each kernel's rank.
    variance_floor : the least variance, as a multiple of the squared median training residual.
    calibration : "split" for split conformal, or "dyadic" for the paper's Algorithm 1.
    max_delta : Algorithm 1's Δ; if omitted, the least δ that covers every calibration row.
    delta : a δ to use until `conformalize` is called, with no guarantee.
    random_state : seeds the validation split.

    Attributes
    ----------
    objective_, duality_gap_ : the program's value, and the most by which it can exceed the
        optimum at this rank, as a share.
    gamma_ : the γ used, or None under program (1).
    rank_, mean_rank_, rank_capped_ : the kernels' ranks, and whether `max_rank` cut either short.
    outlier_ : the training row that sets the whole band, or None.
    threshold_, delta_, guarantee_ : 1 + δ, δ, and "exact", "approximate" or "heuristic".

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

        An omitted γ is chosen on `validation`, a pair (X, y), or else on a split of these rows.
        Raises `SolverError` unless the solution is shown to be accurate.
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
        """Choose δ on rows that `fit` has not seen."""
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
        """Return the mean m(x), which under program (1) is `predictions`."""
        return self._centres(self._points(X), predictions)

    def variance(self, X: ArrayLike) -> Floats:
        """Return v(x), before calibration. It envelops the squared residuals, not their mean."""
        points = self._points(X)
        return self._band.variances(points)

    def predict_interval(self, X: ArrayLike, predictions: ArrayLike | None = None) -> Floats:
        """Return the lower and upper ends, with the shape (rows, 2)."""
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
        model._band = restored(Band, state["band"], "band")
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
