"""Coverage and size of prediction sets and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation import Bools, Floats, Ints

__all__ = ["interval_metrics", "interval_score", "set_metrics", "shares_by", "sharpness_metrics"]

_FIFTHS = ("lowest", "second", "middle", "fourth", "highest")


def set_metrics(sets: Bools, labels: Ints | Floats, classes: Sequence[str]) -> dict[str, Any]:
    """`labels` are class positions."""
    positions = labels.astype(np.int64, copy=False)
    covered, sizes = sets[np.arange(len(sets)), positions], sets.sum(axis=1)
    return _summary(covered, sizes) | {
        "empty_share": float(np.mean(sizes == 0)),
        "singleton_share": float(np.mean(sizes == 1)),
        "class_coverage": shares_by(covered, positions, classes),
        "class_rows": {classes[at]: n for at, n in enumerate(np.bincount(positions).tolist()) if n},
    }


def shares_by(hits: Bools, kinds: Ints, names: Sequence[str]) -> dict[str, float]:
    """Return the share of hits among the rows of each kind that has any."""
    rows, found = (np.bincount(each, minlength=len(names)) for each in (kinds, kinds[hits]))
    return {name: float(found[at] / rows[at]) for at, name in enumerate(names) if rows[at]}


def interval_metrics(intervals: Floats, targets: Ints | Floats) -> dict[str, Any]:
    """An interval's size is its width, which may be infinite."""
    widths = np.maximum(intervals[:, 1] - intervals[:, 0], 0)
    covered = (intervals[:, 0] <= targets) & (targets <= intervals[:, 1])
    return _summary(covered, widths) | {"infinite_share": float(np.mean(np.isinf(widths)))}


def interval_score(intervals: Floats, targets: Ints | Floats, alpha: float) -> float:
    """Return the mean width, plus 2/α times the mean miss (Gneiting and Raftery, 2007)."""
    lower, upper = intervals.T
    missed = np.maximum(lower - targets, 0) + np.maximum(targets - upper, 0)
    return float(np.mean(upper - lower + 2 / alpha * missed))


def sharpness_metrics(
    intervals: Floats, targets: Ints | Floats, predictions: Floats, alpha: float
) -> dict[str, Any]:
    """Return the interval score, and the coverage in each fifth of the predictions.

    Equal predictions share a fifth, so a fifth may be empty and left out.
    """
    covered = (intervals[:, 0] <= targets) & (targets <= intervals[:, 1])
    edges = np.quantile(predictions, np.arange(1, 5) / 5, method="inverted_cdf")
    fifths = shares_by(covered, edges.searchsorted(predictions), _FIFTHS)
    return {
        "interval_score": interval_score(intervals, targets, alpha),
        "worst_fifth_coverage": min(fifths.values()),
        "fifth_coverage": fifths,
    }


def _summary(covered: Bools, sizes: Floats) -> dict[str, Any]:
    if not len(covered):
        raise InputError("there are no rows to evaluate")
    coverage = float(covered.mean())
    return {
        "rows": len(covered),
        "coverage": coverage,
        "coverage_standard_error": float(np.sqrt(coverage * (1 - coverage) / len(covered))),
        "mean_size": float(sizes.mean()),
    }
