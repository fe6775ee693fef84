"""The report of a survey, simulated or real. An estimate that is mostly noise is not drawn."""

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
from .wording import verdict

__all__ = ["write_report"]

_Report = Mapping[str, Any]


def write_report(folder: PathLike, report: _Report) -> None:
    """Write report.json and report.html."""
    write_document(Path(folder) / "report.json", "survey-report", report)
    size = "set size" if report["task"]["classes"] else "width"
    page = render(
        __package__,
        report=report,
        verdict=verdict(report),
        size=size,
        comparison=_comparison(report, size),
        histogram=_histogram(report, size),
        groups=_groups(report),
    )
    write_atomically(Path(folder) / "report.html", page)


def _is_finding(value: _Report) -> bool:
    return not value.get("mostly_noise")  # older reports lack the key


def _any_finding(report: _Report, part: str) -> bool:
    parts = (result[part] for result in report["calibrators"].values())
    return any(any(map(_is_finding, p.values() if isinstance(p, Mapping) else p)) for p in parts)


def _comparison(report: _Report, size: str) -> bytes | None:
    if not _any_finding(report, "measures"):
        return None
    results = report["calibrators"]
    titles = {"coverage": "coverage", "mean_size": f"mean {size}", "pinball_loss": "pinball loss"}
    with figure(height=1.1 + 0.45 * len(results)) as drawing:
        panels = drawing.subplots(1, 3, sharey=True)
        for axes, (measure, title) in zip(panels, titles.items(), strict=True):
            for index, result in enumerate(results.values()):
                value = result["measures"][measure]
                _points(axes, [value], [index], index, "interval")
                if _is_finding(value):
                    axes.plot(value["noise_interval"], [index] * 2, color=COLOURS[index], lw=3)
            axes.set_xlabel(title)
            axes.locator_params(axis="x", nbins=2)
            if not any(_is_finding(result["measures"][measure]) for result in results.values()):
                axes.set_xticks([])
        _coverage_axis(panels[0], report, list(results))
        return png(drawing)


def _histogram(report: _Report, size: str) -> bytes | None:
    if not _any_finding(report, "size_histogram"):
        return None
    results = report["calibrators"]
    with figure() as drawing:
        axes, width = drawing.subplots(), 0.8 / len(results)
        for index, (name, result) in enumerate(results.items()):
            bins = result["size_histogram"]
            places = np.arange(len(bins)) + width * (index - (len(results) - 1) / 2)
            shares, errors = _errors(bins, "noise_interval")
            axes.bar(places, shares, width, yerr=errors, label=name, ecolor="#555555")
            for place in places[np.isnan(shares)]:
                axes.text(place, 0, "?", color=COLOURS[index], ha="center", va="bottom")
        axes.set_xlim(-0.5, len(bins) - 0.5)
        classes = bool(report["task"]["classes"])
        axes.set_xticks(range(len(bins)), [_bin_name(part, classes) for part in bins], fontsize=7)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=size, ylabel="share of audited rows")
        drawing.legend(loc="outside upper center", ncols=2)
        return png(drawing)


def _groups(report: _Report) -> bytes | None:
    if not _any_finding(report, "group_coverage"):
        return None
    results, names = report["calibrators"], report["task"]["groups"]
    with figure(height=min(1.3 + (0.2 + 0.12 * len(results)) * len(names), 24)) as drawing:
        axes = drawing.subplots()
        for index, (name, result) in enumerate(results.items()):
            places = np.arange(len(names)) + 0.18 * (index - (len(results) - 1) / 2)
            values = list(result["group_coverage"].values())
            _points(axes, values, places, index, "noise_interval", label=name)
        axes.set_xlabel("coverage")
        _coverage_axis(axes, report, names)
        drawing.legend(loc="outside upper center", ncols=2)
        return png(drawing)


def _points(
    axes: Axes, values: Sequence[_Report], places: Any, style: int, bars: str, **more: Any
) -> None:
    estimates, errors = _errors(values, bars)
    look: dict[str, Any] = {"fmt": MARKERS[style], "color": COLOURS[style], "elinewidth": 1}
    axes.errorbar(estimates, places, xerr=errors, markersize=7, **look, **more)
    for place in np.array(places)[np.isnan(estimates)]:
        across = axes.get_yaxis_transform()
        axes.text(
            0.03, place, "mostly noise", color=COLOURS[style], va="center", size=8, transform=across
        )


def _errors(values: Sequence[_Report], bars: str) -> tuple[np.ndarray, np.ndarray]:
    """An estimate that is mostly noise becomes NaN, which draws nothing."""
    estimates = np.array([value["estimate"] if _is_finding(value) else np.nan for value in values])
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
