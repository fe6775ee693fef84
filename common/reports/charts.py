"""A control chart: a share in each period or group, against its target."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from .style import COLOURS, MARKERS, figure, png, short

__all__ = ["control_chart"]

_MOST_TICKS = 8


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
    with figure(6.4, 3.8) as drawing:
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
