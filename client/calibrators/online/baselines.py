"""The paper's baselines: adaptive conformal inference, and conformal PI and PID control."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_rank, warn_too_few_rows
from ....common.errors import InputError
from ....common.validation import Floats, check_count, check_positive
from .base import OnlineTracker, Params, checked_rate
from .scorecasters import Forecaster, check_scorecaster
from .streams import TrackerState
from .tuning import ORDERS, RATES

__all__ = ["AdaptiveConformal", "ConformalPI", "ConformalPID"]

_GAINS = (10.0, 100.0, 200.0, 1000.0)
_SATURATIONS = (0.1, 1.0, 5.0, 20.0)


@dataclass(eq=False, repr=False)
class AdaptiveConformal(OnlineTracker):
    """ACI (Gibbs and Candès, 2021): the conformal quantile of recent scores, at a moving level.

    The level follows α_t += η_t (α − miss). A level too small for the window gives +∞, as at the
    start of a stream, and a level of 1 or more gives −∞, the empty set. A new stream warns of this,
    and so does `conformalize` on too few scores.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    learning_rate : float, optional
        The rate η: 0.01, unless `fit` tunes it.
    decay : float
        The rate of step t is η · t^−decay.
    window : int
        The number of scores kept.
    max_score : float, optional
        A known upper bound on the scores. No threshold exceeds it, so none is +∞.

    Examples
    --------
    >>> AdaptiveConformal(0.5, max_score=9).run([3.0, 1.0, 2.0])
    array([9., 3., 3.])
    """

    alpha: float = 0.1
    learning_rate: float | None = None
    _: KW_ONLY
    decay: float = 0.0
    window: int = 1000
    max_score: float | None = None

    @property
    def level_(self) -> float:
        """The present level α_t."""
        return self._array("level").item()

    def predict(self, features: ArrayLike | None = None) -> float:
        threshold = super().predict(features)
        if threshold == math.inf and self.n_steps_ == 0:
            warn_too_few_rows(0, self.alpha)
        return threshold

    def run(self, scores: ArrayLike, features: ArrayLike | None = None) -> Floats:
        new = self._stream is None or self.n_steps_ == 0
        thresholds = super().run(scores, features)
        if new and len(thresholds) and thresholds[0] == math.inf:
            warn_too_few_rows(0, self.alpha)
        return thresholds

    def conformalize(self, scores: ArrayLike, features: ArrayLike | None = None) -> Self:
        OnlineTracker.run(self.fit(scores, features), scores, features)
        if self.max_score is None and conformal_rank(self.n_steps_, self.alpha) > self.n_steps_:
            warn_too_few_rows(self.n_steps_, self.alpha)
        return self

    def _checked(self, given: Params) -> Params:
        window = check_count(given["window"], "window", most=10_000_000)
        return _checked_baseline(given, 0.01) | {"window": window}

    def _new_stream(self, settings: Params, features: int) -> TrackerState:
        from .compiled_baselines import adapt_level

        arrays = {
            "counts": np.zeros(2),
            "level": np.array([settings["alpha"]]),
            "recent": np.zeros(settings["window"]),
            "ranked": np.zeros(settings["window"]),
        }
        return TrackerState(adapt_level, [_cap(settings)], arrays, settings)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        return {"learning_rate": RATES}


@dataclass(eq=False, repr=False)
class ConformalPI(OnlineTracker):
    """Conformal PI control (Angelopoulos, Candès and Tibshirani, 2023).

    The threshold is a scalar tracker that starts at 0, plus the integrator gain · tan(E log t / (t
    · saturation)), where E sums miss − α over the t steps so far. The integrator is ±∞ once its
    angle passes ±π/2. The tracker is slow to reach scores that lie far from 0 compared with their
    range.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    learning_rate, gain, saturation : float, optional
        `fit` tunes those left at None. Without it they are 0.1, the largest absolute score so far,
        and 1.
    decay : float
        The rate of step t is η · t^−decay.
    rate_window : int
        The rate is multiplied by the range of this many latest scores.
    max_score : float, optional
        A known upper bound on the scores. No threshold exceeds it, so none is +∞.

    Examples
    --------
    >>> ConformalPI().run([1.0, 2.0, 1.0]).round(2)
    array([0.  , 0.  , 1.53])
    """

    _tunable = ("learning_rate", "gain", "saturation")

    alpha: float = 0.1
    learning_rate: float | None = None
    _: KW_ONLY
    gain: float | None = None
    saturation: float | None = None
    decay: float = 0.0
    rate_window: int = 20
    max_score: float | None = None

    def _checked(self, given: Params) -> Params:
        gain, saturation = given["gain"], given["saturation"]
        return _checked_baseline(given, 0.1) | {
            "gain": None if gain is None else check_positive(gain, "gain", allow_zero=True),
            "saturation": 1.0 if saturation is None else check_positive(saturation, "saturation"),
            "rate_window": check_count(given["rate_window"], "rate_window", least=2, most=10**6),
        }

    def _new_stream(self, settings: Params, features: int) -> TrackerState:
        from .compiled_baselines import control

        gain = math.nan if settings["gain"] is None else settings["gain"]
        constants = [gain, settings["saturation"], _cap(settings)]
        recent = np.zeros(settings["rate_window"])
        arrays = {"counts": np.zeros(2), "terms": np.zeros(2), "recent": recent}
        return TrackerState(control, constants, arrays, settings)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        # The method's authors suggest a bound on the scores as the gain, and this saturation for a
        # coverage error of 0.01 at the horizon.
        log_steps = math.log(max(len(scores), 10))
        suggested = 2 / math.pi * (math.ceil(0.01 * log_steps) - 1 / log_steps)
        return {
            "learning_rate": RATES,
            "gain": [float(np.abs(scores).max()), *(gain * unit for gain in _GAINS)],
            "saturation": [suggested, *_SATURATIONS],
        }


@dataclass(eq=False, repr=False)
class ConformalPID(ConformalPI):
    """Conformal PID control: `ConformalPI` plus a scorecaster's forecast.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    learning_rate, gain, saturation : float, optional
        `fit` tunes those left at None. Without it they are 0.1, the largest absolute score so far,
        and 1.
    decay : float
        The rate of step t is η · t^−decay.
    rate_window : int
        The rate is multiplied by the range of this many latest scores.
    max_score : float, optional
        A known upper bound on the scores. No threshold exceeds it, so none is +∞.
    scorecaster : str or callable
        As for `ScalarQuantileTracker`. The paper's PID(T) has "theta", and its PID(A) "ar-mean".
    order, window, burn_in : int
        As for `ScalarQuantileTracker`.

    Examples
    --------
    >>> ConformalPID(scorecaster=max, burn_in=1).run([1.0, 2.0, 1.0]).round(2)
    array([0.  , 1.  , 3.53])
    """

    _: KW_ONLY
    scorecaster: str | Forecaster = "theta"
    order: int | None = 1
    window: int = 200
    burn_in: int = 10

    def _checked(self, given: Params) -> Params:
        return super()._checked(given) | check_scorecaster(given)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        grid = super()._grid(scores, unit)
        return grid | {"order": ORDERS} if self.scorecaster in ("ar", "ar-mean") else grid


def _checked_baseline(given: Params, default_rate: float) -> Params:
    cap = given["max_score"]
    if cap is not None and not (isinstance(cap, Real) and math.isfinite(cap)):
        raise InputError(f"max_score must be a finite number or None, not {cap!r}")
    return checked_rate(given, default_rate) | {"max_score": None if cap is None else float(cap)}


def _cap(settings: Params) -> float:
    return math.inf if settings["max_score"] is None else settings["max_score"]
