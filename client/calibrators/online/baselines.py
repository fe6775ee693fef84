"""The paper's baselines: adaptive conformal inference, and conformal PI and PID control."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.quantiles import conformal_rank, warn_too_few_rows
from ....common.errors import InputError
from ....common.validation import Floats, check_count, check_fraction, check_positive
from .base import OnlineTracker, Settings
from .inputs import check_decay, check_size
from .scorecasters import Forecaster, check_scorecaster
from .streams import Stream
from .tuning import ORDERS, RATES

__all__ = ["AdaptiveConformal", "ConformalPI", "ConformalPID"]

_GAINS = (10.0, 100.0, 200.0, 1000.0)
_SATURATIONS = (0.1, 1.0, 5.0, 20.0)


class AdaptiveConformal(OnlineTracker):
    """ACI (Gibbs and Candès, 2021): the conformal quantile of recent scores, at a moving level.

    The level follows α_t += η_t (α − miss). A level too small for the window gives +∞, as at the
    start of a stream, and a level of 1 or more gives −∞, the empty set.

    Parameters
    ----------
    alpha, decay
        As for `LinearQuantileTracker`.
    learning_rate
        The rate η: 0.01, unless `fit` tunes it.
    window
        The number of scores kept.
    max_score
        A known upper bound on the scores. No threshold exceeds it, so none is +∞.
    """

    def __init__(
        self,
        alpha: float = 0.1,
        learning_rate: float | None = None,
        *,
        decay: float = 0.0,
        window: int = 1000,
        max_score: float | None = None,
    ) -> None:
        self.alpha = alpha
        self.learning_rate = learning_rate
        self.decay = decay
        self.window = window
        self.max_score = max_score

    @property
    def level_(self) -> float:
        """The present level α_t."""
        return self._array("level").item()

    def predict(self, features: ArrayLike | None = None) -> float:
        """Return the threshold for the next score, with a warning if there is no score yet."""
        threshold = super().predict(features)
        if threshold == math.inf and self.n_steps_ == 0:
            warn_too_few_rows(0, self.alpha)
        return threshold

    def run(self, scores: ArrayLike, features: ArrayLike | None = None) -> Floats:
        """Return the threshold issued before each score, with a warning if the stream is new."""
        new = self._stream is None or self.n_steps_ == 0
        thresholds = super().run(scores, features)
        if new and len(thresholds) and thresholds[0] == math.inf:
            warn_too_few_rows(0, self.alpha)
        return thresholds

    def conformalize(self, scores: ArrayLike, features: ArrayLike | None = None) -> Self:
        """Tune on past scores and run over them, with a warning only if they are too few."""
        OnlineTracker.run(self.fit(scores, features), scores, features)
        if self.max_score is None and conformal_rank(self.n_steps_, self.alpha) > self.n_steps_:
            warn_too_few_rows(self.n_steps_, self.alpha)
        return self

    def _checked(self, given: Settings) -> Settings:
        window = check_count(given["window"], "window", most=10_000_000)
        return _checked_baseline(given, 0.01) | {"window": window}

    def _new_stream(self, settings: Settings, features: int) -> Stream:
        from .compiled_baselines import adapt_level

        constants = [settings[name] for name in ("alpha", "learning_rate", "decay")]
        arrays = {
            "tally": np.zeros(2),
            "level": np.array([settings["alpha"]]),
            "recent": np.zeros(settings["window"]),
            "ranked": np.zeros(settings["window"]),
        }
        return Stream(adapt_level, [*constants, _cap(settings)], arrays, settings)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        return {"learning_rate": RATES}


class ConformalPI(OnlineTracker):
    """Conformal PI control (Angelopoulos, Candès and Tibshirani, 2023).

    The threshold is a scalar tracker that starts at 0, plus the integrator
    gain · tan(E log t / (t · saturation)), where E sums miss − α over the t steps so far. The
    integrator is ±∞ once its angle passes ±π/2.

    Parameters
    ----------
    alpha, decay, max_score
        As for `AdaptiveConformal`.
    learning_rate, gain, saturation
        `fit` tunes those left at None. Without it they are 0.1, the largest absolute score so
        far, and 1.
    rate_window
        The rate is multiplied by the range of this many latest scores.
    """

    _tunable = ("learning_rate", "gain", "saturation")

    def __init__(
        self,
        alpha: float = 0.1,
        learning_rate: float | None = None,
        *,
        gain: float | None = None,
        saturation: float | None = None,
        decay: float = 0.0,
        rate_window: int = 20,
        max_score: float | None = None,
    ) -> None:
        self.alpha = alpha
        self.learning_rate = learning_rate
        self.gain = gain
        self.saturation = saturation
        self.decay = decay
        self.rate_window = rate_window
        self.max_score = max_score

    def _checked(self, given: Settings) -> Settings:
        gain, saturation = given["gain"], given["saturation"]
        return _checked_baseline(given, 0.1) | {
            "gain": None if gain is None else check_positive(gain, "gain", allow_zero=True),
            "saturation": 1.0 if saturation is None else check_positive(saturation, "saturation"),
            "rate_window": check_count(given["rate_window"], "rate_window", least=2, most=10**6),
        }

    def _new_stream(self, settings: Settings, features: int) -> Stream:
        from .compiled_baselines import control

        gain = math.nan if settings["gain"] is None else settings["gain"]
        constants = [settings[name] for name in ("alpha", "learning_rate", "decay")]
        constants += [gain, settings["saturation"], _cap(settings)]
        recent = np.zeros(settings["rate_window"])
        arrays = {"tally": np.zeros(2), "terms": np.zeros(2), "recent": recent}
        return Stream(control, constants, arrays, settings)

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


class ConformalPID(ConformalPI):
    """Conformal PID control: `ConformalPI` plus a scorecaster's forecast.

    `scorecaster`, `order`, `window` and `burn_in` are as for `ScalarQuantileTracker`. The paper's
    PID(T) has "theta", and its PID(A) has "ar-mean".
    """

    def __init__(
        self,
        alpha: float = 0.1,
        learning_rate: float | None = None,
        *,
        scorecaster: str | Forecaster = "theta",
        order: int | None = 1,
        window: int = 200,
        burn_in: int = 10,
        gain: float | None = None,
        saturation: float | None = None,
        decay: float = 0.0,
        rate_window: int = 20,
        max_score: float | None = None,
    ) -> None:
        super().__init__(
            alpha,
            learning_rate,
            gain=gain,
            saturation=saturation,
            decay=decay,
            rate_window=rate_window,
            max_score=max_score,
        )
        self.scorecaster = scorecaster
        self.order = order
        self.window = window
        self.burn_in = burn_in

    def _checked(self, given: Settings) -> Settings:
        return super()._checked(given) | check_scorecaster(given)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        grid = super()._grid(scores, unit)
        return grid | {"order": ORDERS} if self.scorecaster in ("ar", "ar-mean") else grid


def _checked_baseline(given: Settings, default_rate: float) -> Settings:
    rate, cap = given["learning_rate"], given["max_score"]
    if cap is not None and not (isinstance(cap, Real) and math.isfinite(cap)):
        raise InputError(f"max_score must be a finite number or None, not {cap!r}")
    return {
        "alpha": check_fraction(given["alpha"], "alpha"),
        "learning_rate": check_size(default_rate if rate is None else rate, "learning_rate"),
        "decay": check_decay(given["decay"]),
        "max_score": None if cap is None else float(cap),
    }


def _cap(settings: Settings) -> float:
    return math.inf if settings["max_score"] is None else settings["max_score"]
