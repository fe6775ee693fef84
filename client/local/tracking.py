"""The online calibrator on a table, whose rows are the steps of a stream, in order."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Self

import numpy as np

from ...common.errors import InputError
from ...common.validation import Floats, as_vector
from ..calibrators import LinearQuantileTracker
from ..calibrators.kernels import around
from .encoding import Encoder
from .mean import MeanModel
from .rows import Rows

__all__ = ["Online"]

_LAGS = 2
_FEWEST_TO_TUNE = 1000  # with fewer scores, the tracker standardises them and needs no tuning
_FEWEST_FOR_FIXED_RATE = 200  # with fewer, a rate that starts high and decays settles sooner


@dataclass(frozen=True)
class _Forecaster:
    """Ridge regression on the features and on the last two targets that were seen."""

    encoder: Encoder
    mean: MeanModel
    level: float
    spread: float
    recent: Annotated[Floats, partial(as_vector, rows=_LAGS)]

    @classmethod
    def fit(cls, rows: Rows) -> tuple[Self, Floats]:
        """Also return the leave-one-out residuals."""
        encoder, targets = Encoder.learn(rows, outputs=False), rows.targets
        level, spread = float(targets.mean()), float(targets.std()) or 1.0
        lags = (_lagged(targets[_LAGS:], targets[:_LAGS]) - level) / spread
        points = np.hstack([encoder(rows)[_LAGS:], lags])
        mean, residuals = MeanModel.fit(points, targets[_LAGS:], bumps=False)
        return cls(encoder, mean, level, spread, targets[-_LAGS:]), residuals

    def __call__(self, rows: Rows) -> Floats:
        lags = (_lagged(rows.targets, self.recent) - self.level) / self.spread
        return self.mean(np.hstack([self.encoder(rows), lags]))


@dataclass(frozen=True)
class Online:
    """A linear quantile tracker of |y − centre|, as it stood after the last fitting row."""

    forecaster: _Forecaster | None
    model: LinearQuantileTracker

    @classmethod
    def fit(cls, rows: Rows, alpha: float) -> Self:
        forecaster = None
        if rows.predictions is None:
            forecaster, residuals = _Forecaster.fit(rows)
        else:
            residuals = rows.targets - rows.predictions
        scores = np.abs(residuals)
        model = LinearQuantileTracker(alpha, decay=0.6 * (len(scores) < _FEWEST_FOR_FIXED_RATE))
        if len(scores) >= _FEWEST_TO_TUNE:
            model.fit(scores)
        model.run(scores)
        return cls(forecaster, model)

    def intervals(self, rows: Rows, seed: int) -> Floats:
        """Each row's interval uses the targets of the rows before it. The state is not changed."""
        centres = rows.predictions if self.forecaster is None else self.forecaster(rows)
        if centres is None:
            raise InputError("this calibrator needs each row's prediction")
        tracker = LinearQuantileTracker.from_state(self.model.get_state())
        radii = np.maximum(tracker.run(np.abs(rows.targets - centres)), 0)
        return around(centres, radii)


def _lagged(targets: Floats, earlier: Floats) -> Floats:
    """Return the last targets seen before each step, oldest first. A blank step is passed over."""
    known = ~np.isnan(targets)
    seen = np.concatenate([earlier, targets[known]])
    return seen[(np.cumsum(known) - known)[:, None] + np.arange(_LAGS)]
