"""Kernel-conditional calibration (SpeedCP: Liu, Jung, Wu, Jeong and Donnat, arXiv:2509.24100)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError, warn
from ....common.validation import (
    Floats,
    as_floats,
    as_vector,
    check_choice,
    check_fraction,
    check_positive,
)
from ..inputs import as_features, as_points, as_scores, by_name, column_names, draw_seed, forget
from ..kernels import RADIAL_KERNELS, Kernel
from ..saving import Saveable, restored, settings_of
from .calibration import KernelFit
from .embeddings import Embedding, needs_fitting
from .hyperparameters import Hyperparameters
from .problem import score_spread
from .sets import NOT_CALIBRATED, CutoffMixin, batch_generator, warn_of_infinite
from .tuning import FEWEST_ROWS, MOST_ROWS, KernelTuning

__all__ = ["KernelConditional"]


@dataclass(eq=False, repr=False)
class KernelConditional(CutoffMixin, Saveable, BaseEstimator):
    """Score cutoffs that vary with the covariates, from a conformal kernel quantile regression.

    For exchangeable rows, coverage is at least 1 − α under every non-negative combination of the
    linear `features`, so in each group that they encode. Randomised, it is exactly 1 − α if scores
    do not tie. Near any point it is approximate: see `coverage_gap`.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    kernel : str
        "rbf", "matern" or "inverse_multiquadric". It takes the columns as given, so scale them.
    gamma : float or list of float, optional
        The inverse squared bandwidth, or a grid to tune over. By default the grid runs from 1/9 to
        9 over the median squared distance.
    lam : float, optional
        The λ in summed pinball loss + (λ/2)‖g‖², tuned if omitted. A smaller one evens out coverage
        more, and widens the sets. With under 20 rows to tune on, only the linear part is left.
    nu : float
        The Matérn kernel's smoothness: 0.5, 1.5 or 2.5.
    randomize : bool
        Draw each test point's level, for exact rather than conservative coverage.
    embedding : str or transformer
        "identity", "pca", "plsi", "clr" or "plsi_clr". A scikit-learn transformer is cloned and
        fitted, unless it is a `FrozenEstimator`, and cannot be saved.
    n_components : int
        The dimension of the PCA and pLSI embeddings.
    criterion : str
        "cv" (held-out pinball loss), "sic" (Schwarz), or "cv+sic" (γ by the first, λ by the
        second).
    folds : int
        The folds of "cv".
    tuning_fraction : float
        The share of rows, up to 2,000, that `conformalize` sets aside if anything is left to learn.
        With 0 the same rows tune and calibrate, and the guarantee is approximate.
    random_state : int or generator, optional
        Seeds the split and the levels.
    n_jobs : int or None
        Threads for test points; -1 is one a core.

    Attributes
    ----------
    gamma_, lam_ : float
        The values in force.
    tuning_ : KernelTuning or None
        Every candidate's loss, if any were tried.
    tolerance_ : float
        About how far cutoffs are rounded up, so that a tied score is covered.
    guarantee_ : str
        "exact" or "approximate".

    Examples
    --------
    >>> model = KernelConditional(gamma=1.0, lam=1e9, randomize=False)
    >>> model.conformalize(np.zeros(19), np.arange(1, 20)).cutoffs([0.0]).round(6)
    array([18.])
    """

    alpha: float = 0.1
    _: KW_ONLY
    kernel: str = "rbf"
    gamma: float | Sequence[float] | None = None
    lam: float | None = None
    nu: float = 1.5
    randomize: bool = True
    embedding: Any = "identity"
    n_components: int = 3
    criterion: str = "cv"
    folds: int = 5
    tuning_fraction: float = 0.3
    random_state: Any = None
    n_jobs: int | None = -1

    def fit(
        self, X: Any, scores: ArrayLike | None = None, *, features: ArrayLike | None = None
    ) -> Self:
        """Learn the embedding, and with scores γ and λ, from rows that will not calibrate.

        This is optional: without it, `conformalize` sets some of its own rows aside.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        scores : array-like of shape (rows,)
            Nonconformity scores, larger for a worse fit.
        features : array-like of shape (rows, terms), optional
            The whole linear part, or else an intercept. Give it in every call or in none.

        Returns
        -------
        Self
            The calibrator, ready for `conformalize`.

        Examples
        --------
        >>> KernelConditional(embedding="pca", n_components=1).fit(np.eye(3)).embed(np.eye(3)).shape
        (3, 1)
        """
        settings, rows = Hyperparameters.of(self), _count_rows(X)
        values = None if scores is None else as_scores(scores, rows)
        embedding = Embedding.learn(self.embedding, X, values, self.n_components)
        points, tuning = embedding(X), None
        if values is not None and settings.needs_tuning:
            chosen = np.random.default_rng(draw_seed(self.random_state)).permutation(rows)
            chosen, linear = chosen[:MOST_ROWS], as_features(features, rows)
            tuning = settings.tune(points[chosen], values[chosen], linear[chosen])
        forget(self)
        self._learned = embedding, tuning, column_names(X)
        self._adopt(*self._learned)
        return self

    def conformalize(self, X: Any, scores: ArrayLike, *, features: ArrayLike | None = None) -> Self:
        """Calibrate on rows that the model behind the scores has not seen.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        scores : array-like of shape (rows,)
            Nonconformity scores, larger for a worse fit.
        features : array-like of shape (rows, terms), optional
            The whole linear part, or else an intercept. Give it in every call or in none.

        Returns
        -------
        Self
            The calibrated estimator.

        Examples
        --------
        >>> KernelConditional().conformalize(np.zeros(19), np.arange(19)).guarantee_
        'exact'
        """
        settings, rows = Hyperparameters.of(self), _count_rows(X)
        seed = draw_seed(self.random_state)
        values, linear = as_scores(scores, rows), as_features(features, rows)
        embedding, tuning, names = getattr(self, "_learned", (None, None, None))
        X, names = by_name(X, names, "X"), names or column_names(X)
        must_embed = embedding is None and needs_fitting(self.embedding)
        must_tune = tuning is None and settings.needs_tuning

        order, kept, aside = np.random.default_rng(seed).permutation(rows), np.arange(rows), 0
        if settings.tuning_fraction == 0:
            learning = order
        else:
            aside = min(round(settings.tuning_fraction * rows), MOST_ROWS)
            if not must_embed:  # tuning may not take the rows that a finite cutoff needs
                aside = min(aside, rows - math.ceil(1 / settings.alpha))
                aside = aside if must_tune and aside >= FEWEST_ROWS else 0
            learning, kept = order[:aside], np.sort(order[aside:])
        if embedding is None:
            if isinstance(self.embedding, str):
                Embedding("clr" if "plsi" in self.embedding else "identity")(X)  # names bad rows
            part = _safe_indexing(X, learning) if must_embed else None
            embedding = Embedding.learn(self.embedding, part, values[learning], self.n_components)
        points = embedding(X)
        if must_tune:
            chosen = learning[:MOST_ROWS]
            tuning = settings.tune(points[chosen], values[chosen], linear[chosen])
        gamma, lam = settings.choose(tuning, score_spread(values))
        reused = not aside and (must_embed or (must_tune and tuning is not None))

        calibration = KernelFit(
            points[kept], values[kept], linear[kept], settings.alpha, settings.at(gamma), lam
        )
        self._adopt(embedding, tuning, names)
        self._finish(calibration, seed, "approximate" if reused else "exact")
        self._linear_names, self._has_features = column_names(features), features is not None
        if self.tolerance_ > 1e-4 * score_spread(values):
            warn(
                f"rounding limits the cutoffs' accuracy to about {self.tolerance_:.1g} at "
                f"lam = {lam:g}; raise lam, or rescale the scores"
            )
        return self

    def cutoffs(
        self, X: Any, *, features: ArrayLike | None = None, uniforms: ArrayLike | None = None
    ) -> Floats:
        """Return each row's largest score that conforms.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        features : array-like of shape (rows, terms), optional
            The whole linear part, or else an intercept. Give it in every call or in none.
        uniforms : array-like of shape (rows,), optional
            Independent draws from [0, 1]; a row's level is its draw less α. Without them the draws
            follow from the whole batch, so a cutoff changes with the rows beside it.

        Returns
        -------
        ndarray of shape (rows,)
            The cutoffs, infinite where too few calibration rows resemble the case.

        Examples
        --------
        >>> model = KernelConditional().conformalize(np.zeros(19), np.arange(1, 20))
        >>> model.cutoffs([0.0], uniforms=[1.0]).round(6)
        array([18.])
        """
        points, linear = self._test_rows(X, features)
        if uniforms is not None:
            draws = as_vector(uniforms, "uniforms", rows=len(points))
            if ((draws < 0) | (draws > 1)).any():
                raise InputError("uniforms must lie from 0 to 1")
        elif self.randomize:
            draws = batch_generator(self.seed_, points, linear).random(len(points))
        else:
            draws = np.ones(len(points))
        threads = 1 if len(points) < 64 else effective_n_jobs(self.n_jobs)
        cutoffs = self.calibration_.cutoffs(points, linear, draws, threads)
        warn_of_infinite(cutoffs, self.calibration_.alpha)
        return cutoffs

    def quantiles(self, X: Any, *, features: ArrayLike | None = None) -> Floats:
        """Return the calibration rows' plain quantile regression, which has no guarantee.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        features : array-like of shape (rows, terms), optional
            The whole linear part, or else an intercept. Give it in every call or in none.

        Returns
        -------
        ndarray of shape (rows,)
            The estimated 1 − α quantile of each row's score.

        Examples
        --------
        >>> KernelConditional().conformalize(np.zeros(19), np.arange(1, 20)).quantiles([0]).round(6)
        array([18.])
        """
        points, linear = self._test_rows(X, features)
        return self.calibration_.quantiles(points, linear)

    def coverage_gap(self, X: Any) -> Floats:
        """Estimate how far randomised coverage falls below 1 − α near each row of X.

        "Near" weights cases by the kernel. The estimate is approximate; NaN means no row is near.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            Σ υᵢ k(x, xᵢ) / Σ k(x, xᵢ), from the calibration rows' duals υ.

        Examples
        --------
        >>> x = np.arange(19.0)
        >>> KernelConditional().conformalize(x, x).coverage_gap([0, 18]).round(2)
        array([-0.1 ,  0.86])
        """
        points = self._points(X)
        return self.calibration_.coverage_gap(points)

    def embed(self, X: Any) -> Floats:
        """Return the points that the kernel compares.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows, dimensions)
            The embedded rows.

        Examples
        --------
        >>> KernelConditional(embedding="clr").fit([[1, 1]]).embed([[1, 4]]).round(3)
        array([[-0.693,  0.693]])
        """
        check_is_fitted(self, "embedding_")
        return self.embedding_(by_name(X, self._names, "X"))

    @property
    def fallbacks_(self) -> int:
        """How many times a direct solve has replaced a path, in tuning, fitting and cutoffs."""
        return self.calibration_.fallbacks + (self.tuning_.fallbacks if self.tuning_ else 0)

    def _state(self) -> dict[str, Any]:
        """Only the inputs are kept: reopening solves the regression again."""
        check_is_fitted(self, "calibration_", msg=NOT_CALIBRATED)
        fit = self.calibration_
        return {
            "parameters": settings_of(self, self.seed_),
            "embedding": self.embedding_.get_state(),
            "tuning": self.tuning_,
            "seed": self.seed_,
            "guarantee": self.guarantee_,
            "columns": self._names,
            "feature_columns": self._linear_names,
            "widths": [fit.points.shape[1], fit.features.shape[1]],
            "features": fit.features if self._has_features else None,
        } | {name: getattr(fit, name) for name in ("kernel", "alpha", "lam", "points", "scores")}

    @classmethod
    def _restore(cls, state: Mapping[str, Any]) -> Self:
        model, kernel = cls(**state["parameters"]), restored(Kernel, state["kernel"], "kernel")
        Hyperparameters.of(model)
        check_choice(kernel.name, "kernel", RADIAL_KERNELS)
        rows, features = len(state["scores"]), state["features"]
        width, linear_width = state["widths"]
        if features is not None:
            features = as_floats(features, "features").reshape(rows, linear_width)
        names, model._linear_names = (
            restored(list[str] | None, state[key], key) for key in ("columns", "feature_columns")
        )
        model._has_features = features is not None
        tuning = restored(KernelTuning | None, state["tuning"], "tuning")
        model._adopt(Embedding.from_state(state["embedding"], width), tuning, names)
        calibration = KernelFit(
            as_points(as_floats(state["points"], "points").reshape(rows, width), "points"),
            as_scores(state["scores"], rows),
            as_features(features, rows),
            check_fraction(state["alpha"], "alpha"),
            kernel,
            check_positive(state["lam"], "lam"),
        )
        guarantee = check_choice(state["guarantee"], "guarantee", ("exact", "approximate"))
        model._finish(calibration, restored(int, state["seed"], "seed"), guarantee)
        return model

    def _adopt(
        self, embedding: Embedding, tuning: KernelTuning | None, names: list[str] | None
    ) -> None:
        self.embedding_, self.tuning_, self._names = embedding, tuning, names
        if tuning is not None:
            self.gamma_, self.lam_ = tuning.gamma, tuning.lam

    def _finish(self, calibration: KernelFit, seed: int, guarantee: str) -> None:
        self.calibration_, self.seed_, self.guarantee_ = calibration, seed, guarantee
        self.gamma_, self.lam_ = calibration.kernel.gamma, calibration.lam
        self.n_calibration_, self.tolerance_ = len(calibration.scores), calibration.tolerance

    def _points(self, X: Any) -> Floats:
        check_is_fitted(self, "calibration_", msg=NOT_CALIBRATED)
        return as_points(self.embed(X), columns=self.calibration_.points.shape[1])

    def _test_rows(self, X: Any, features: ArrayLike | None) -> tuple[Floats, Floats]:
        points = self._points(X)
        if self._has_features and features is None:
            raise InputError("features are missing, but conformalize was given them")
        if features is not None and not self._has_features:
            raise InputError("features are given, but conformalize was given none")
        features = by_name(features, self._linear_names, "features")
        return points, as_features(features, len(points), self.calibration_.features.shape[1])


def _count_rows(X: Any) -> int:
    try:
        return int(X.shape[0] if hasattr(X, "shape") else len(X))
    except (TypeError, IndexError):
        raise InputError(f"X must hold one row a case, not {X!r}") from None
