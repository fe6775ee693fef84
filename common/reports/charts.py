"""Shares against their target: in each period or group, or at each site."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .style import COLOURS, MARKERS, figure, png, short

__all__ = ["control_chart", "name_rows", "rows_height", "site_chart"]

_MOST_TICKS = 8
_MOST_NAMES = 40  # along an axis; more would overlap
_WIDEST = 0.4  # a share with a wider interval is mostly chance, and is not drawn


def control_chart(
    parts: Sequence[Mapping[str, Any]],
    key: str,
    series: Mapping[str, str],
    target: float,
    label: str,
) -> bytes:
    """Draw each of `series`, a measure and its name, over the parts that `key` names.

    The first has its 95% intervals, and its alarms marked.
    """
    at, line = np.arange(len(parts)), "-" if key == "period" else ""
    with figure(height=3.6) as drawing:
        axes = drawing.subplots()
        axes.axhline(target, color="black", linewidth=1, linestyle="--", label="target")
        for style, (measure, name) in enumerate(series.items()):
            values = np.array([part[measure] for part in parts], dtype=np.float64)
            look: dict[str, Any] = {"color": COLOURS[2 * style], "marker": MARKERS[2 * style]}
            axes.plot(at, values, linestyle=line, markersize=4, label=name, **look)
            if style:
                continue
            low, high = np.array([part[f"{measure}_interval"] for part in parts], dtype=float).T
            shown = np.isfinite(values)
            axes.vlines(at[shown], low[shown], high[shown], color=COLOURS[0], alpha=0.45)
            if (alarms := np.array([part["alarm"] for part in parts])).any():
                marked = np.where(shown, values, target)[alarms]
                axes.plot(at[alarms], marked, "X", color=COLOURS[1], markersize=9, label="alarm")
        step = -(-len(parts) // (_MOST_TICKS if line else 3 * _MOST_TICKS))
        names = [short(part[key], 20) for part in parts[::step]]
        axes.set_xticks(at[::step], names, rotation=30, ha="right")
        axes.set(xlim=(-0.5, len(parts) - 0.5), ylabel=label)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        drawing.legend(loc="outside upper center", ncols=2)
        return png(drawing)


def site_chart(
    series: Mapping[str, Mapping[str, Mapping[str, Any]]], panels: Mapping[str, str], target: float
) -> bytes:
    """Draw a panel for each measure and its name, a row for each site, and a mark for each series.

    `series` holds each site's measures, with any `<measure>_interval`. The first has the target.
    """
    names = list(next(iter(series.values())))
    size = 5 if len(names) <= _MOST_NAMES else 2.5
    with figure(height=rows_height(len(names))) as drawing:
        every = drawing.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        every[0].axvline(target, color="black", linewidth=1, linestyle="--", label="aim")
        for axes, (measure, title) in zip(every, panels.items(), strict=True):
            for style, (label, sites) in enumerate(series.items()):
                values = np.array([sites[name][measure] for name in names], dtype=np.float64)
                ends = [sites[name].get(f"{measure}_interval", (np.nan,) * 2) for name in names]
                low, high = np.transpose(ends)
                shown = np.isfinite(values) & ~(high - low > _WIDEST)
                rows = np.flatnonzero(shown) + 0.25 * (style - (len(series) - 1) / 2)
                axes.hlines(rows, low[shown], high[shown], color=COLOURS[style], lw=size / 4)
                look: dict[str, Any] = {"color": COLOURS[style], "markersize": size}
                axes.plot(values[shown], rows, MARKERS[style], label=label, **look)
            if measure not in ("mean_size", "interval_score"):
                axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
            axes.locator_params(axis="x", nbins=6 // len(panels))
            axes.margins(x=0.12)
            axes.set_xlabel(title)
        name_rows(every[0], names)
        drawing.legend(*every[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return png(drawing)


def rows_height(rows: int) -> float:
    """Return the height in inches of a figure with so many named rows."""
    return min(1.4 + 0.4 * rows, 3 + 0.12 * min(rows, _MOST_NAMES))


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_ylim(len(names) - 0.5, -0.5)
    if len(names) <= _MOST_NAMES:
        axes.set_yticks(range(len(names)), [short(name, 18) for name in names], fontsize=9)
    else:
        axes.set(yticks=[], ylabel=f"{len(names):,} sites, in the table's order")
