"""A sweep's figures: one measure against ε, with a line and a 95% band for each method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...common.reports.style import COLOURS, MARKERS, figure, png
from .answers import series_names
from .summary import Summary

__all__ = ["Series", "against_epsilon", "draw", "series_of"]

Series = Mapping[str, Sequence[Summary]]

_MOST_SERIES = 6  # in one figure, beside staying alone
_MOST_TICKS = 12
_DASHES = (":", "-.", (0, (6, 2, 1, 2, 1, 2)))
_AXES = {
    "error": "distance from the target (points)",
    "coverage": "mean coverage",
    "worst_site": "coverage at the worst site",
    "mean_size": "mean set size or interval width",
}


def series_of(summaries: Sequence[Summary]) -> list[Series]:
    """Group one situation's cells into lines, and the lines into figures. Each has alone's."""
    names = series_names([summary.cell for summary in summaries])
    lines: dict[str, list[Summary]] = {}
    for summary in summaries[1:]:
        lines.setdefault(names[summary.cell], []).append(summary)
    others = list(lines.items())
    return [
        dict([*others[start : start + _MOST_SERIES], ("alone (local)", summaries[:1])])
        for start in range(0, max(len(others), 1), _MOST_SERIES)
    ]


def against_epsilon(series: Series, measure: str, epsilons: Sequence[float]) -> bytes:
    with figure(height=3.2 + 0.2 * math.ceil(len(series) / 2)) as drawing:
        draw(drawing.subplots(), series, measure, epsilons)
        narrow = max(map(len, series)) <= 22
        drawing.legend(loc="outside upper center", ncols=2 if narrow else 1, fontsize=9)
        return png(drawing)


def draw(axes: Axes, series: Series, measure: str, epsilons: Sequence[float]) -> None:
    """Draw `measure` at the ε tried, evenly spaced. A method that takes no ε is a level line."""
    last = len(epsilons) - 1
    for index, (name, summaries) in enumerate(series.items()):
        cell = summaries[0].cell
        estimates = np.array([getattr(summary, measure) for summary in summaries])
        estimates[np.isinf(estimates)] = np.nan
        colour = "black" if cell.is_alone else COLOURS[index]
        style: dict[str, Any]
        if cell.epsilon is None:
            at, estimates = np.array([-0.25, last + 0.25]), np.repeat(estimates, 2, axis=0)
            style = {"linestyle": "--" if cell.is_alone else _DASHES[index % len(_DASHES)]}
        else:
            at, style = np.arange(last + 1.0), {"marker": MARKERS[index]}
        value, low, high = estimates.T * (100 if measure == "error" else 1)
        if summaries[0].epsilon_spent == math.inf and cell.epsilon is None:
            name += " (no privacy)"
        axes.plot(at, value, color=colour, label=name, **style)
        if len(at) == 1:
            at, low, high = np.array([-0.03, 0.03]), low.repeat(2), high.repeat(2)
        axes.fill_between(at, low, high, color=colour, alpha=0.14, linewidth=0)
    if measure in ("coverage", "worst_site"):
        axes.axhline(1 - cell.situation.alpha, color="#777777", linewidth=0.9, label="target")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    if measure == "error":
        axes.set_ylim(0, min(axes.get_ylim()[1], _error_ceiling(series)))
    ticks = range(0, last + 1, math.ceil(len(epsilons) / _MOST_TICKS))
    axes.set_xticks(ticks, [f"{epsilons[at]:g}".replace("inf", "∞") for at in ticks])
    axes.set(xlim=(-0.25, last + 0.25), xlabel="ε", ylabel=_AXES[measure])


def _error_ceiling(series: Series) -> float:
    """Keep the comparison with staying alone readable, and some of every line in view."""
    errors = [[100 * s.error.value for s in line if s.repeats] or [0] for line in series.values()]
    return max(3 * errors[-1][0], *(1.3 * min(line) for line in errors)) or math.inf
