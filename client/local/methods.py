"""The three calibrators for exchangeable rows, with defaults that suit a raw table.

Each is fitted on complete rows in shuffled order. Scaling, categories, the mean's terms, the model
of the errors and any tuning come from rows that give no score. Given those rows the score is a
fixed function, so the coverage guarantee is the calibrator's own, however badly they chose.
"""

import warnings
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.spatial.distance import cdist

from ...common.validation import Floats, check_positive
from ..calibrators import HuberRidge, KernelConditional, PredictionBand, StableConformal
from ..calibrators.band import BandOutlierWarning
from ..calibrators.kernels import median_gamma
from ..calibrators.stable.screening import stable_p_values
from .centring import Centring, halves
from .encoding import common_levels, indicators
from .rows import Rows, content_keys

__all__ = ["Band", "Conditional", "Stable"]

_MOST_PILOT_ROWS = 2000
_MOST_CONDITIONAL_ROWS = 5000  # each cutoff costs time in proportion
_FEWEST_TO_TUNE_BANDWIDTH = 100  # fewer rows cannot tell bandwidths apart
_NEIGHBOURS = 3  # times √rows
_TRIMMED_AT = 0.9  # it shapes the band only, so it need not follow α


@dataclass(frozen=True)
class Stable:
    """Stable Huber ridge regression of what a fit to a few pilot rows leaves unexplained.

    Given the pilot rows that fit is a fixed offset, so the bound holds. It is then in units of the
    residuals, not of the target, and the penalty 4 / √n keeps it small for any n.
    """

    centring: Centring
    unit: Annotated[float, check_positive]
    model: StableConformal

    @staticmethod
    def split(rows: Rows) -> tuple[Rows, Rows]:
        """Return the pilot rows, and those that both train and calibrate."""
        return rows.cut(min(len(rows) // 3, _MOST_PILOT_ROWS))

    @classmethod
    def fit(cls, rows: Rows, alpha: float) -> Self:
        pilot, scored = cls.split(rows)
        centring, _, residuals = Centring.learn(pilot, own_mean=True)
        unit = float(np.abs(residuals).mean()) or 1.0
        learner = HuberRidge(4 / len(scored) ** 0.5, 0.9, fit_intercept=False, bound="tight")
        points, centres = centring(scored)
        model = StableConformal(learner, alpha, standardize=False)
        return cls(centring, unit, model.fit(_design(points), (scored.targets - centres) / unit))

    def intervals(self, rows: Rows, seed: int) -> Floats:
        points, centres = self.centring(rows)
        return centres[:, None] + self.unit * self.model.predict_interval(_design(points))

    def p_values(self, scored: Rows, candidates: Rows, threshold: float) -> Floats:
        """Test whether each candidate's target is at most `threshold`, by the clipped score."""
        model, (points, centres) = self.model, self.centring(candidates)
        design = _design(points)
        return stable_p_values(
            "clipped",
            targets=scored.targets,
            fitted=self.centring(scored)[1] + self.unit * model.fitted_,
            sensitivities=self.unit * model.sensitivities_,
            thresholds=np.full(len(candidates), threshold),
            centres=centres + self.unit * model.predict(design),
            test_sensitivities=self.unit * model.learner_.sensitivity(design),
            influences=model.learner_.influence(design),
        )


@dataclass(frozen=True)
class Conditional:
    """Randomised kernel-conditional cutoffs for |y − centre|, exact within each of `groups`."""

    centring: Centring
    groups: list[str]
    salt: int  # of the draws; it comes from rows that give no score
    model: KernelConditional

    @classmethod
    def fit(cls, rows: Rows, alpha: float) -> Self:
        learning, rest = halves(rows)
        scored = rest.cut(_MOST_CONDITIONAL_ROWS)[0]
        centring, points, residuals = Centring.learn_for_kernel(learning)
        groups = [] if learning.groups is None else common_levels(learning.groups, round(2 / alpha))
        gamma = median_gamma(points) if len(points) < _FEWEST_TO_TUNE_BANDWIDTH else None
        model = KernelConditional(alpha, gamma=gamma, random_state=0, n_jobs=1)
        model.fit(points, np.abs(residuals), features=_linear(learning, groups)[: len(points)])
        points, centres = centring(scored)
        scores = np.abs(scored.targets - centres)
        model.conformalize(points, scores, features=_linear(scored, groups))
        return cls(centring, groups, int(learning.keys().sum()) >> 11, model)

    def intervals(self, rows: Rows, seed: int) -> Floats:
        """A row's draw follows from its inputs, so it is the same in any file or process."""
        points, centres = self.centring(rows)
        inputs = [np.zeros(len(rows)), rows.numeric, rows.categorical, rows.predictions]
        keys = content_keys([*inputs, rows.probabilities], self.salt + seed)
        return self.model.predict_interval(
            points, centres, features=_linear(rows, self.groups), uniforms=keys / 2.0**64
        )


@dataclass(frozen=True)
class Band:
    """The band of program (1) around the centres, calibrated by split conformal prediction."""

    centring: Centring
    model: PredictionBand

    @classmethod
    def fit(cls, rows: Rows, alpha: float) -> Self:
        learning, scored = halves(rows)
        centring, points, residuals = Centring.learn_for_kernel(learning)
        inputs = _band_inputs(centring, points)
        with warnings.catch_warnings(action="ignore", category=BandOutlierWarning):
            model = PredictionBand(alpha).fit(
                inputs, _trimmed(residuals, inputs), np.zeros(len(inputs))
            )
        points, centres = centring(scored)
        return cls(
            centring, model.conformalize(_band_inputs(centring, points), scored.targets, centres)
        )

    def intervals(self, rows: Rows, seed: int) -> Floats:
        points, centres = self.centring(rows)
        return self.model.predict_interval(_band_inputs(self.centring, points), centres)


def _band_inputs(centring: Centring, points: Floats) -> Floats:
    """Return the centre and the expected error alone, where they were learnt."""
    return points[:, :2] if centring.difficulty else points


def _trimmed(residuals: Floats, inputs: Floats) -> Floats:
    """Cut each residual at a quantile of its neighbours'.

    The band must hold every residual that it learns from. Uncut, it would follow the outliers, and
    cut at one height, it would be flat.
    """
    count = min(len(inputs), round(_NEIGHBOURS * len(inputs) ** 0.5))
    neighbours = np.argsort(cdist(inputs, inputs), axis=1, kind="stable")[:, :count]
    reach = np.quantile(np.abs(residuals)[neighbours], _TRIMMED_AT, axis=1)
    return residuals.clip(-reach, reach)


def _linear(rows: Rows, groups: list[str]) -> Floats:
    intercept = np.ones((len(rows), 1))
    if rows.groups is None:
        return intercept
    return np.hstack([intercept, indicators(rows.groups, groups)])


def _design(points: Floats) -> Floats:
    """Return rows of length near 1, with a constant feature."""
    return np.column_stack([points / points.shape[1] ** 0.5, np.full(len(points), 0.5)])
