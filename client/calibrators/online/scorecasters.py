"""Scorecasters: forecasts of the next score from a window of the latest ones."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, check_choice, check_count
from ..inputs import LARGEST
from ..saving import Vector, restore_fitted, state_of

__all__ = ["Forecaster", "Scorecaster", "check_scorecaster"]

Forecaster = Callable[[Floats], float]


def check_scorecaster(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the valid settings of a scorecaster, which may be None."""
    method, order = given["scorecaster"], given["order"]
    if method is not None and not callable(method):
        check_choice(method, "scorecaster, unless it is a callable,", ("ar", "ar-mean", "theta"))
    order = check_count(1 if order is None else order, "order", least=0, most=50)
    least = 2 * order + 1 if method in ("ar", "ar-mean") else 1  # a row for each weight
    return {
        "scorecaster": method,
        "order": order,
        "window": check_count(given["window"], "window", least=least, most=1_000_000),
        "burn_in": max(check_count(given["burn_in"], "burn_in", most=1_000_000), least),
    }


class Scorecaster:
    """A forecaster with its window. It forecasts 0 until it has seen `burn_in` scores."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.method: str | Forecaster = settings["scorecaster"]
        self.window: int = settings["window"]
        self.burn_in: int = settings["burn_in"]
        self.quantile = 1 - settings["alpha"] if self.method == "ar" else math.nan
        self.weights = np.zeros(settings["order"] + 1)
        self.recent = np.empty(0)
        self.forecast = 0.0

    def advance(self, scores: Floats) -> Floats:
        """Return the forecast made before each score. If a callable fails, nothing changes."""
        present = ~np.isnan(scores)
        series = np.concatenate((self.recent, scores[present]))
        forecasts = np.zeros(len(series) - len(self.recent) + 1)
        forecasts[0] = self.forecast
        first = max(len(self.recent) + 1, self.burn_in)
        if first <= len(series):
            self._forecast(series, first, forecasts[first - len(self.recent) :])
        self.recent = series[-max(self.window, self.burn_in) :].copy()
        self.forecast = float(forecasts[-1])
        return forecasts[present.cumsum() - present]

    def get_state(self) -> dict[str, Any]:
        return state_of({name: getattr(self, name) for name in ("recent", "weights", "forecast")})

    def set_state(self, state: Mapping[str, Any]) -> None:
        kinds = {"recent": Vector, "weights": self.weights.shape, "forecast": float}
        restore_fitted(self, state_of(state), kinds)

    def _forecast(self, series: Floats, first: int, forecasts: Floats) -> None:
        if callable(self.method):
            for i in range(len(forecasts)):
                value = self.method(series[max(0, first + i - self.window) : first + i].copy())
                forecasts[i] = _as_forecast(value)
            return
        from . import compiled_scorecasts as compiled

        if self.method == "theta":
            compiled.forecast_theta(series, first, self.window, forecasts)
        else:
            compiled.forecast_ar(series, first, self.window, self.quantile, self.weights, forecasts)


def _as_forecast(value: Any) -> float:
    try:
        forecast = as_floats(value, "forecast").item()
    except (TypeError, ValueError):
        forecast = math.nan
    if not abs(forecast) <= LARGEST:
        raise InputError(f"the scorecaster must return one finite number, not {value!r}")
    return forecast
