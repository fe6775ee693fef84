"""The running state of a tracker, joined to the compiled kernel that advances it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.validation import Floats, as_vector
from .scorecasters import Scorecaster

__all__ = ["NO_FORECASTS", "TrackerState"]

NO_FORECASTS = np.empty(0)
_SAVED_AS = {"counts": "tally"}  # the key in saved files


class TrackerState:
    """State of a fixed size.

    The kernel gets α, the rate and its decay before `constants`, and then `arrays`, in order. The
    first of those is `counts`, which starts with the number of scores and the number of misses.
    """

    def __init__(
        self,
        kernel: Callable[..., None],
        constants: list[float],
        arrays: dict[str, Floats],
        settings: Mapping[str, Any],
    ) -> None:
        self.kernel = kernel
        self.arrays = arrays
        rates = [settings[name] for name in ("alpha", "learning_rate", "decay")]
        self.arguments = (np.array([*rates, *constants], dtype=float), *arrays.values())
        self.scorecaster = None if settings.get("scorecaster") is None else Scorecaster(settings)
        # A step runs on its score and then a missing one, which gives the next threshold too.
        self.pair = np.array([math.nan, math.nan])
        self.issued = np.empty(2)
        self.no_features = np.empty((2, 0))
        self.upcoming: float | None = None

    def run(self, scores: Floats, features: Floats, forecasts: Floats | None = None) -> Floats:
        """Advance over `scores`. Tuning passes `forecasts` that it has made already."""
        if forecasts is None:
            forecasts = self.forecasts(scores)
        thresholds = np.empty(len(scores))
        self.kernel(scores, forecasts, features, thresholds, *self.arguments)
        self.upcoming = None
        return thresholds

    def step(self, score: float, features: Floats | None) -> float:
        """Advance over one score, and return the threshold that the same features then get."""
        self.pair[0] = score
        rows = self.no_features if features is None else np.array((features, features))
        if self.scorecaster is None:
            forecasts = NO_FORECASTS
        elif math.isnan(score):
            forecasts = np.full(2, self.scorecaster.forecast)
        else:
            forecasts = self.scorecaster.advance(self.pair)
        self.kernel(self.pair, forecasts, rows, self.issued, *self.arguments)
        threshold = self.issued.item(1)
        self.upcoming = threshold if features is None else None
        return threshold

    def forecasts(self, scores: Floats) -> Floats:
        """Advance the scorecaster alone."""
        return NO_FORECASTS if self.scorecaster is None else self.scorecaster.advance(scores)

    def get_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {_SAVED_AS.get(n, n): a.copy() for n, a in self.arrays.items()}
        if self.scorecaster is not None:
            state["scorecaster"] = self.scorecaster.get_state()
        return state

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore saved state. The kernels do not check their indices, so this does."""
        for name, array in self.arrays.items():
            array[:] = as_vector(state[_SAVED_AS.get(name, name)], name, rows=len(array))
        steps, misses = self.arrays["counts"][:2]
        if not (0 <= misses <= steps < 2**53 and steps.is_integer()):
            raise InputError(f"{misses:g} misses in {steps:g} steps is not possible")
        if "ranked" in self.arrays:
            held = np.sort(self.arrays["recent"][: int(steps)])
            if not np.array_equal(held, self.arrays["ranked"][: int(steps)]):
                raise InputError("ranked does not hold the recent scores in order")
        if self.scorecaster is not None:
            self.scorecaster.set_state(state["scorecaster"])
