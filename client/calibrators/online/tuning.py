"""Grid search by the paper's rule, with a grid that grows where the best value is on its edge.

On calm scores that rule favours a rate near zero, which cannot follow a later change. So a trial
can go on over rescaled copies of the scores, and the settings that recover there rank first.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ....common.validation import Floats
from ..inputs import LARGEST
from .streams import TrackerState

__all__ = ["BIASES", "ORDERS", "RATES", "STANDARD_RATES", "Trials", "grid_unit", "search"]

STANDARD_RATES = (0.02, 0.05, 0.2, 1.0, 10.0)  # for standardised scores
# Table 5 of the paper.
RATES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e4, 1e5)
ORDERS = (0, 1, 2)
BIASES = (0.1, 1.0, 5.0, 10.0, 100.0, 200.0, 1000.0)

_COVERAGE_TOLERANCE = 0.01
_WORTHWHILE = 1e-3  # widening goes on while it lowers the loss by this share
_MOST_ROUNDS = 30
_HIGHEST_ORDER = 12
_SCALES = ("learning_rate", "bias", "gain", "saturation")
_SHIFTS = (10.0, 1.0, 0.1)  # the scores grow tenfold, fall back, and fall tenfold again
_MISSES_DUE = 100  # in each rescaled stretch, which sets its length
_LONGEST_STRETCH = 10_000
_MISSES_OFF = 1 / 3  # a tracker has recovered if its misses are within this share of those due
# Standardising absorbs a change of scale. Below this step, it would not follow a change of shape.
_LEAST_STANDARD_STEP = 0.02

_Trial = dict[str, Any]
_Rank = tuple[float, bool, float]


class Trials:
    """Runs settings over the validation scores, and over the rescaled stretches after them."""

    def __init__(
        self,
        start: Callable[[_Trial], tuple[_Trial, TrackerState]],
        scores: Floats,
        features: Floats,
    ) -> None:
        self.start, self.scores, self.features = start, scores, features
        self.forecasts: dict[tuple[Any, ...], Floats] = {}

    def loss_and_coverage(self, trial: _Trial) -> tuple[float, float]:
        from .compiled_descent import loss_and_coverage

        settings, stream = self.start(trial)
        thresholds = self._run(settings, stream, self.scores, self.features)
        if settings.get("max_score", math.inf) is None:  # the paper's price for infinity
            thresholds = np.minimum(thresholds, self.scores.max())
        return loss_and_coverage(self.scores, thresholds, settings["alpha"])

    def shift_error(self, trial: _Trial) -> float:
        """Return how far the worst stretch's misses are from those due, as a share of those."""
        settings, stream = self.start(trial)
        alpha, cap, steps = settings["alpha"], settings.get("max_score"), len(self.scores)
        if settings.get("standardize"):
            batch = settings["batch_size"]
            step = settings["learning_rate"] * settings["bias"] ** 2 / batch
            step *= (1 + steps // batch) ** -settings["decay"]
            if step < _LEAST_STANDARD_STEP:  # graded, so that widening climbs towards it
                return 1 + _LEAST_STANDARD_STEP - step
        rarer = min(alpha, 1 - alpha)
        again = np.arange(-min(round(_MISSES_DUE / rarer), _LONGEST_STRETCH), 0) % steps
        shifted = np.outer(_SHIFTS, self.scores[again])
        shifted = shifted.clip(-LARGEST, LARGEST if cap is None else cap)
        features = np.vstack([self.features, *[self.features[again]] * len(_SHIFTS)])
        thresholds = self._run(settings, stream, np.append(self.scores, shifted), features)
        missed = shifted > thresholds[steps:].reshape(shifted.shape)
        return float(np.abs(missed.mean(axis=1) - alpha).max() / rarer)

    def _run(
        self, settings: _Trial, stream: TrackerState, scores: Floats, features: Floats
    ) -> Floats:
        key = len(scores), *(settings.get(name) for name in ("order", "window", "burn_in"))
        if key not in self.forecasts:
            self.forecasts[key] = stream.forecasts(scores)
        return stream.run(scores, features, self.forecasts[key])


def grid_unit(scores: Floats) -> float:
    """Return 1 for scores of a size that the paper's grid suits, or else their power of ten."""
    sizes = np.abs(scores[scores != 0])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    return 1.0 if 0.05 <= typical <= 1000 else 10.0 ** min(max(round(math.log10(typical)), -60), 60)


def search(
    evaluate: Callable[[_Trial], tuple[float, float]],
    *grids: Mapping[str, Sequence[Any]],
    alpha: float,
    steps: int,
    widen: bool,
    shift_error: Callable[[_Trial], float] | None = None,
) -> tuple[_Trial, list[_Trial]]:
    """Return the best settings, and every trial with its loss and coverage.

    The best has the lowest loss among those whose coverage is within 0.01 of the target (or one
    step's worth, on a short series), or among all if there are none. It is taken from those that
    recover from a shift, or else come nearest.
    """
    tolerance = max(_COVERAGE_TOLERANCE, 1 / steps) + 1e-12
    trials: list[_Trial] = []

    def paper_rank(trial: _Trial) -> tuple[bool, float]:
        loss, coverage = evaluate(trial)
        trials.append(trial | {"loss": loss, "coverage": coverage})
        on_target = abs(coverage - (1 - alpha)) <= tolerance
        return (not on_target, loss) if loss < math.inf else (True, math.inf)

    found = [_best_of(grid, paper_rank, shift_error, widen) for grid in grids]
    return min(found, key=lambda pair: pair[0])[1], trials


def _best_of(
    grid: Mapping[str, Sequence[Any]],
    paper_rank: Callable[[_Trial], tuple[bool, float]],
    shift_error: Callable[[_Trial], float] | None,
    widen: bool,
) -> tuple[_Rank, _Trial]:
    axes = {name: sorted(set(values)) for name, values in grid.items()}
    ranks: dict[tuple[Any, ...], tuple[bool, float]] = {}

    def named(point: tuple[Any, ...]) -> _Trial:
        return dict(zip(axes, point, strict=True))

    @functools.cache
    def rank(point: tuple[Any, ...]) -> _Rank:
        if shift_error is None:
            return _MISSES_OFF, *ranks[point]
        error = shift_error(named(point)) if ranks[point][1] < math.inf else math.inf
        return max(error, _MISSES_OFF), *ranks[point]

    def best_after(values: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
        for point in itertools.product(*values):
            if point not in ranks:
                ranks[point] = paper_rank(named(point))
        ordered = sorted(ranks, key=ranks.__getitem__)
        recovering = (point for point in ordered if rank(point)[0] == _MISSES_OFF)
        return next(recovering, None) or min(ordered, key=rank)

    best = best_after(axes.values())
    for _ in range(_MOST_ROUNDS if widen else 0):
        error, off_target, loss = rank(best)
        best = best_after([_around(name, axes[name], value) for name, value in named(best).items()])
        if rank(best) >= (error, off_target, loss * (1 - _WORTHWHILE)):
            break
    return rank(best), named(best)


def _around(name: str, axis: list[Any], value: Any) -> list[Any]:
    """Return `value` and its neighbours, after extending the axis if `value` is at an end."""
    if len(axis) > 1 and name in _SCALES:
        if value == axis[0] and value > 0:
            axis.insert(0, value / 10)
        if value == axis[-1]:
            axis.append(value * 10)
    elif len(axis) > 1 and name == "order":
        if value == axis[0] and value > 0:
            axis.insert(0, value - 1)
        if value == axis[-1] and value < _HIGHEST_ORDER:
            axis.append(value + 1)
    place = axis.index(value)
    return axis[max(place - 1, 0) : place + 2]
