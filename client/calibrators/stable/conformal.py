"""Stable conformal prediction (Lee and Zhang, Algorithms 1, 2 and 7)."""

import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ....common.conformal.quantiles import conformal_quantile, conformal_rank
from ....common.errors import FedcpWarning, InputError
from ....common.validation import (
    Bools,
    Floats,
    as_floats,
    as_vector,
    check_choice,
    check_count,
    check_fraction,
    check_positive,
)
from ..inputs import as_generator, check_flag
from ..kernels import around
from ..saving import Saveable, restore_names, restored, settings_of
from .base import Screening
from .learner import StableLearner, augmented_predictions, fitted_copy, predictions
from .lines import ranked_line
from .network import HuberNetwork
from .ridge import HuberRidge, KernelHuberRidge
from .scaling import PilotScaling, choose_pilot
from .screening import stable_p_values
from .sgd import HuberSGD
from .tables import Table, is_own, take

__all__ = ["LooseBoundWarning", "StableConformal"]

_GUARANTEES = ("exact", "with high probability", "approximate", "heuristic")
_SAVED_LEARNERS = {k.__name__: k for k in (HuberRidge, KernelHuberRidge, HuberSGD, HuberNetwork)}


class LooseBoundWarning(FedcpWarning):
    """The stability bound, not the residuals, makes up most of the intervals' width."""


@dataclass(eq=False, repr=False)
class StableConformal(Saveable, Screening):
    """Intervals that contain the full conformal set, with no split and no grid.

    Parameters
    ----------
    learner : StableLearner, optional
        By default, a `HuberRidge` whose penalty suits the number of rows and columns.
    alpha : float
        The share of misses allowed.
    method : str
        "leave_one_out" fits once, and "replace_one" again for each test row.
    standardize : bool, optional
        Scale X and y by a random fifth of the rows (at most 200), which then train the learner but
        give no scores. The learner's settings then refer to the scaled values. By default it is on
        only where no learner is given.
    guess : float, optional
        The test row's target in "replace_one"; by default, its prediction.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Attributes
    ----------
    guarantee_ : str
        How the coverage of 1 − alpha holds for exchangeable rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 3))
    >>> model = StableConformal(alpha=0.1).fit(X, 50 + X[:, 0] + rng.normal(size=200))
    >>> model.predict_interval(X[:5]).shape, model.guarantee_
    ((5, 2), 'exact')
    """

    learner: StableLearner | None = None
    alpha: float = 0.1
    _: KW_ONLY
    method: str = "leave_one_out"
    standardize: bool | None = None
    guess: float | None = None
    random_state: Any = 0

    def _passes_rows_on(self) -> bool:
        self._check_settings()
        return is_own(self.learner) and not self.standardize

    def _fit(self, features: Table, targets: Floats) -> None:
        self.scaling_: PilotScaling | None = None
        self.scored_: Bools = np.ones(len(targets), dtype=bool)
        if self.learner is None if self.standardize is None else self.standardize:
            pilot = choose_pilot(len(targets), as_generator(self.random_state))
            self.scaling_, self.scored_ = PilotScaling.of(features[pilot], targets[pilot]), ~pilot
        features = self._scaled(features)
        learner = _default_learner(*features.shape) if self.learner is None else self.learner

        self.targets_ = targets.copy()
        self.learner_ = fitted_copy(learner, features, self._scaled_targets(targets))
        self.fitted_ = self._restored(predictions(self.learner_, features))
        self.sensitivities_ = self._sensitivities(features)
        if np.isinf(self.sensitivities_).any():
            raise InputError("the learner's sensitivity is infinite at a training row")
        self.features_ = deepcopy(features) if self.method == "replace_one" else None
        if self._passes_rows_on():
            self._influences(take(features, [0]))  # it must take this kind of table
        self.guarantee_ = check_choice(
            self.learner_.guarantee, "the learner's guarantee", _GUARANTEES
        )

    @property
    def scores_(self) -> Floats:
        """The absolute residuals of the scored rows."""
        return np.abs(self.targets_ - self.fitted_)[self.scored_]

    def predict(self, X: ArrayLike) -> Floats:
        """Return the learner's predictions.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions, in the units of y.

        Examples
        --------
        >>> StableConformal().fit(np.arange(20), np.full(20, 7)).predict([3])
        array([7.])
        """
        features = self._scaled(self._rows(X))
        return self._restored(predictions(self.learner_, features))

    def predict_interval(self, X: ArrayLike) -> Floats:
        """Return f(x) ± (the conformal quantile of {Sᵢ + τᵢ} + τ at x).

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
        >>> x = np.linspace(0, 1, 200)
        >>> StableConformal().fit(x, x + np.tile([-1, 1], 100)).predict_interval([0.5]).round()
        array([[-1.,  2.]])
        """
        features = self._scaled(self._rows(X))
        targets, sensitivities = self.targets_[self.scored_], self.sensitivities_[self.scored_]
        if self._too_few(len(targets)):
            return around(np.zeros(features.shape[0]), np.inf)

        rank = conformal_rank(len(targets), self.alpha)
        own, influences = self._sensitivities(features), self._influences(features)
        centres, radii = np.zeros(len(own)), np.full(len(own), np.inf)
        bounded = np.flatnonzero(np.isfinite(own) & np.isfinite(influences))
        for rows, fitted, predicted in self._fits(features, bounded):
            with np.errstate(over="ignore"):
                scores, influence = np.abs(targets - fitted), influences[rows]
                quantiles = ranked_line(scores, sensitivities, influence, rank)
                centres[rows], radii[rows] = predicted, quantiles + own[rows] * influence
        self._warn_if_loose(radii)
        return around(centres, radii)

    def _p_values(self, features: Table, thresholds: Floats, score: str) -> Floats:
        features = self._scaled(features)
        own, influences = self._sensitivities(features), self._influences(features)
        p_values = np.empty(len(own))
        for rows, fitted, predicted in self._fits(features, np.arange(len(own))):
            p_values[rows] = stable_p_values(
                score,
                targets=self.targets_[self.scored_],
                fitted=fitted,
                sensitivities=self.sensitivities_[self.scored_],
                thresholds=thresholds[rows],
                centres=predicted,
                test_sensitivities=own[rows],
                influences=influences[rows],
            )
        return p_values

    def _screening_terms(self, correction: str) -> tuple[str, str]:
        kept = correction == "by" or self.guarantee_ == "heuristic"
        method = "LOO-cfBH" if self.features_ is None else "RO-cfBH"
        return method, self.guarantee_ if kept else "approximate"

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self, "n_features_in_")
        learner, name = self.learner_, type(self.learner_).__name__
        if type(learner) is not _SAVED_LEARNERS.get(name):
            raise InputError(
                f"a calibrator with the learner {name} cannot be saved without pickle; "
                f"these can: {', '.join(_SAVED_LEARNERS)}"
            )
        arrays = ("scaling", "scored", "targets", "fitted", "sensitivities", "features")
        return {
            "settings": settings_of(self),
            "learner": {"name": name, "given": self.learner is not None} | learner._state(),
            "columns": self.n_features_in_,
            "column_names": list(getattr(self, "feature_names_in_", ())),
        } | {key: getattr(self, f"{key}_") for key in arrays}

    @classmethod
    def _restore(cls, state: Mapping[str, Any]) -> Self:
        model, saved = cls(**state["settings"]), state["learner"]
        model._check_settings()
        check_fraction(model.alpha, "alpha")
        model.targets_ = as_vector(state["targets"], "targets")
        shape = rows, columns = len(model.targets_), check_count(state["columns"], "columns")
        scored, model.fitted_, model.sensitivities_ = (
            as_vector(state[key], key, rows=rows) for key in ("scored", "fitted", "sensitivities")
        )
        check_positive(model.sensitivities_.min(), "each sensitivity", allow_zero=True)
        model.scored_, model.n_features_in_ = scored.astype(bool), columns
        restore_names(model, state["column_names"], columns)
        features = state["features"]
        model.features_ = None if features is None else restored(shape, features, "features")
        model.scaling_ = restored(PilotScaling | None, state["scaling"], "scaling")
        if model.scaling_:
            model.scaling_.check(columns)
        if (kind := _SAVED_LEARNERS.get(saved["name"])) is None:
            raise InputError(f"the learner {saved['name']!r} is unknown")
        model.learner = kind(**saved["settings"]) if saved["given"] else None
        model.learner_ = kind(**saved["settings"])
        model.learner_._restore(saved["fitted"], rows, columns)
        model.guarantee_ = model.learner_.guarantee
        return model

    def _fits(
        self, features: Table, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Floats, Floats]]:
        """Yield test rows that share a fit, and its predictions at the scored rows and at them."""
        predicted = predictions(self.learner_, features)
        if self.features_ is None:
            yield rows, self.fitted_[self.scored_], self._restored(predicted[rows])
            return
        if self.guess is not None:
            predicted = self._scaled_targets(np.full(len(predicted), float(self.guess)))
        targets = self._scaled_targets(self.targets_)
        for row in rows.tolist():
            refitted = augmented_predictions(
                self.learner_, self.features_, targets, take(features, [row]), predicted[row]
            )
            refitted = self._restored(refitted)
            yield np.array([row]), refitted[:-1][self.scored_], refitted[-1:]

    def _sensitivities(self, features: Table) -> Floats:
        unit = self.scaling_.target_deviation if self.scaling_ else 1.0
        return unit * _bound_factor(self.learner_, "sensitivity", features)

    def _influences(self, features: Table) -> Floats:
        if self.features_ is None:
            return _bound_factor(self.learner_, "influence", features)
        if hasattr(self.learner_, "replacement_influence"):
            return _bound_factor(self.learner_, "replacement_influence", features)
        return 2 * _bound_factor(self.learner_, "influence", features)

    def _scaled(self, features: Table) -> Floats:
        return self.scaling_.features(features) if self.scaling_ else features

    def _scaled_targets(self, targets: Floats) -> Floats:
        return self.scaling_.targets(targets) if self.scaling_ else targets

    def _restored(self, values: Floats) -> Floats:
        return self.scaling_.restore(values) if self.scaling_ else values

    def _check_settings(self) -> None:
        check_choice(self.method, "method", ("leave_one_out", "replace_one"))
        check_flag(self.standardize, "standardize", optional=True)
        guess = 0.0 if self.guess is None else self.guess
        if not (isinstance(guess, Real) and np.isfinite(guess)):
            raise InputError(f"guess must be a finite number or None, not {self.guess!r}")
        if self.learner is not None and not isinstance(self.learner, StableLearner):
            raise InputError(
                f"{type(self.learner).__name__} has no stability bound: a learner needs fit, "
                "predict, sensitivity, influence and guarantee; BoundedBagging gives any "
                "regressor one"
            )

    def _warn_if_loose(self, radii: Floats) -> None:
        plain = conformal_quantile(self.scores_, self.alpha)
        if (radii > 2 * plain).sum() <= len(radii) / 2:
            return
        share = 1 - plain / np.quantile(radii, 0.5, method="higher")
        advice = getattr(self.learner_, "advice", "regularize the learner more")
        scaling = "" if self.scaling_ else " If X is not scaled, pass standardize=True."
        warnings.warn(
            f"the stability bound makes up {share:.0%} of the median interval's width. "
            f"To narrow the intervals, {advice}.{scaling}",
            LooseBoundWarning,
            stacklevel=3,
        )


def _default_learner(rows: int, columns: int) -> HuberRidge:
    """On standardized rows, the bound adds about 1 / (λn) to the width, and shrinkage (λd)²."""
    lam = 1.5 / (rows * columns**2) ** (1 / 3)
    return HuberRidge(lam, epsilon=0.5, intercept_scaling=0.3, bound="tight")


def _bound_factor(learner: Any, name: str, features: Table) -> Floats:
    values = as_floats(getattr(learner, name)(features), f"the learner's {name}")
    if values.shape != features.shape[:1] or not (values >= 0).all():
        raise InputError(f"the learner's {name} must give one number a row, zero or more")
    return values
