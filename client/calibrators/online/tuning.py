"""Grid search by the paper's rule, with a grid that grows where the best value is on its edge."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ....common.validation import Floats

__all__ = ["BIASES", "ORDERS", "RATES", "grid_unit", "search"]

# Table 5 of the paper.
RATES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e4, 1e5)
ORDERS = (0, 1, 2)
BIASES = (0.1, 1.0, 5.0, 10.0, 100.0, 200.0, 1000.0)

_COVERAGE_TOLERANCE = 0.01
_WORTHWHILE = 1e-3  # widening goes on while it lowers the loss by this share
_MOST_ROUNDS = 30
_HIGHEST_ORDER = 12
_SCALES = ("learning_rate", "bias", "gain", "saturation")


def grid_unit(scores: Floats) -> float:
    """Return 1 for scores of a size that the paper's grid suits, or else their power of ten."""
    sizes = np.abs(scores[scores != 0])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    return 1.0 if 0.05 <= typical <= 1000 else 10.0 ** min(max(round(math.log10(typical)), -60), 60)


def search(
    evaluate: Callable[[dict[str, Any]], tuple[float, float]],
    grid: Mapping[str, Sequence[Any]],
    *,
    alpha: float,
    steps: int,
    widen: bool,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the best settings, and every trial with its loss and coverage.

    The best has the lowest loss among those whose coverage is within 0.01 of the target (or one
    step's worth, on a short series), or among all if there are none.
    """
    tolerance = max(_COVERAGE_TOLERANCE, 1 / steps) + 1e-12
    axes = {name: sorted(set(values)) for name, values in grid.items()}
    results: dict[tuple[Any, ...], tuple[float, float]] = {}
    ranks: dict[tuple[Any, ...], tuple[bool, float]] = {}

    def best_after(values: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
        for point in itertools.product(*values):
            if point not in results:
                loss, coverage = results[point] = evaluate(dict(zip(axes, point, strict=True)))
                on_target = abs(coverage - (1 - alpha)) <= tolerance
                ranks[point] = (not on_target, loss) if loss < math.inf else (True, math.inf)
        return min(ranks, key=ranks.__getitem__)

    best = best_after(list(axes.values()))
    for _ in range(_MOST_ROUNDS if widen else 0):
        off_target, loss = ranks[best]
        around = [_around(name, axes[name], value) for name, value in zip(axes, best, strict=True)]
        best = best_after(around)
        if ranks[best] >= (off_target, loss * (1 - _WORTHWHILE)):
            break
    trials = [
        {**dict(zip(axes, point, strict=True)), "loss": loss, "coverage": coverage}
        for point, (loss, coverage) in results.items()
    ]
    return dict(zip(axes, best, strict=True)), trials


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
