"""The report of a survey, simulated or real."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ....common.files.atomic import PathLike, write_atomically
from ....common.files.documents import write_document
from ....common.reports.pages import render
from ....common.reports.style import COLOURS, MARKERS, figure, png, short

__all__ = ["write_report"]

_Report = Mapping[str, Any]


def write_report(folder: PathLike, report: _Report) -> None:
    """Write report.json and report.html."""
    write_document(Path(folder) / "report.json", "survey-report", report)
    size = "set size" if report["task"]["classes"] else "width"
    page = render(
        __package__,
        report=report,
        size=size,
        comparison=_comparison(report, size),
        histogram=_histogram(report, size),
        groups=_groups(report) if report["task"]["groups"] else None,
    )
    write_atomically(Path(folder) / "report.html", page)


def _comparison(report: _Report, size: str) -> bytes:
    results = report["calibrators"]
    titles = {"coverage": "coverage", "mean_size": f"mean {size}", "pinball_loss": "pinball loss"}
    with figure(8, 1.1 + 0.45 * len(results)) as drawing:
        panels = drawing.subplots(1, 3, sharey=True)
        for axes, (measure, title) in zip(panels, titles.items(), strict=True):
            for index, result in enumerate(results.values()):
                value = result["measures"][measure]
                _points(axes, [value], [index], index, "interval")
                axes.plot(value["noise_interval"], [index] * 2, color=COLOURS[index], linewidth=3)
            axes.set_xlabel(title)
            axes.locator_params(axis="x", nbins=4)
        _coverage_axis(panels[0], report, list(results))
        return png(drawing)


def _histogram(report: _Report, size: str) -> bytes:
    results = report["calibrators"]
    with figure(8, 3.2) as drawing:
        axes, width = drawing.subplots(), 0.8 / len(results)
        for index, (name, result) in enumerate(results.items()):
            bins = result["size_histogram"]
            places = np.arange(len(bins)) + width * (index - (len(results) - 1) / 2)
            shares, errors = _errors(bins, "noise_interval")
            axes.bar(places, shares, width, yerr=errors, label=name, ecolor="#555555")
        classes = bool(report["task"]["classes"])
        axes.set_xticks(range(len(bins)), [_bin_name(part, classes) for part in bins], fontsize=8)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=size, ylabel="share of audited rows")
        drawing.legend(loc="outside upper center", ncols=4)
        return png(drawing)


def _groups(report: _Report) -> bytes:
    results, names = report["calibrators"], report["task"]["groups"]
    with figure(8, min(1.3 + (0.2 + 0.12 * len(results)) * len(names), 24)) as drawing:
        axes = drawing.subplots()
        for index, (name, result) in enumerate(results.items()):
            places = np.arange(len(names)) + 0.18 * (index - (len(results) - 1) / 2)
            values = list(result["group_coverage"].values())
            _points(axes, values, places, index, "noise_interval", label=name)
        axes.set_xlabel("coverage")
        _coverage_axis(axes, report, names)
        drawing.legend(loc="outside upper center", ncols=4)
        return png(drawing)


def _points(
    axes: Axes, values: Sequence[_Report], places: Any, style: int, bars: str, **more: Any
) -> None:
    estimates, errors = _errors(values, bars)
    look: dict[str, Any] = {"fmt": MARKERS[style], "color": COLOURS[style], "elinewidth": 1}
    axes.errorbar(estimates, places, xerr=errors, markersize=7, **look, **more)


def _errors(values: Sequence[_Report], bars: str) -> tuple[np.ndarray, np.ndarray]:
    estimates = np.array([value["estimate"] for value in values])
    return estimates, np.abs(np.transpose([value[bars] for value in values]) - estimates)


def _coverage_axis(axes: Axes, report: _Report, names: Sequence[str]) -> None:
    axes.axvline(1 - report["settings"]["alpha"], color="black", linewidth=1)
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    axes.set_yticks(range(len(names)), [short(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def _bin_name(part: _Report, classes: bool) -> str:
    low, high = (float(f"{float(part[end]):.3g}") for end in ("from", "below"))
    if math.isinf(high):
        return f"≥ {low:g}"
    return f"{low:g}" if classes else f"{low:g} to\n{high:g}"
