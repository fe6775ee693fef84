"""The figures of a calibration report. Each is a PNG, or None where the run gives no such data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ....common.conformal.mixes import nonnegative_counts
from ....common.conformal.shapes import ErrorShape
from ....common.conformal.task import Task
from ....common.queries.counts import edges_by_cell
from ....common.reports.style import COLOURS, MARKERS, figure, png, short

__all__ = ["class_tails", "convergence", "coverage", "error_shape", "label_mixes"]

_Report = Mapping[str, Any]
_MOST_NAMES = 40  # along an axis; more would overlap


def coverage(report: _Report) -> bytes | None:
    """Each site's coverage against the target: held out, or else on its calibration rows."""
    own = {
        name: {"coverage": site["calibration_coverage"], "coverage_standard_error": 0.0}
        for name, site in report.get("sites", {}).items()
        if site.get("calibration_coverage") is not None
    }
    series = report.get("held_out") or {"calibration rows": own}
    names = list(next(iter(series.values())))
    if not names:
        return None
    with figure(7, _height(len(names))) as drawing:
        axes = drawing.subplots()
        axes.axvline(1 - report["settings"]["alpha"], color="black", linewidth=1, label="target")
        for index, (label, results) in enumerate(series.items()):
            style = len(series) - 1 - index  # the last series is the run itself
            axes.errorbar(
                [results[name]["coverage"] for name in names],
                np.arange(len(names)) + 0.22 * (index - (len(series) - 1) / 2),
                xerr=[1.96 * results[name]["coverage_standard_error"] for name in names],
                fmt=MARKERS[style],
                color=COLOURS[style],
                label=label,
            )
        low, high = axes.get_xlim()
        axes.set_xlim(low - 0.02, min(high + 0.02, 1.005))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel("coverage")
        _name_rows(axes, names)
        drawing.legend(loc="outside upper center", ncols=4)
        return png(drawing)


def label_mixes(report: _Report) -> bytes | None:
    """The share of each class at each site; for a real run, as far as the releases show it."""
    counts = {name: site["label_counts"] for name, site in report.get("sites", {}).items()}
    counts = counts or report.get("label_counts", {})
    if not counts and "table" in report:
        counts = {"all sites": nonnegative_counts(np.sum(report["table"]["counts"], axis=1))}
    if not counts:
        return None
    table = np.array(list(counts.values()), dtype=np.float64)
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)
    groups = Task(**report["task"]).cell_names
    with figure(7, _height(len(counts)) + 0.4) as drawing:
        axes = drawing.subplots()
        image = axes.imshow(shares, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
        drawing.colorbar(image, format=PercentFormatter(1), label="share of rows")
        if len(groups) <= _MOST_NAMES:
            labels = [short(name, 20) for name in groups]
            axes.set_xticks(range(len(groups)), labels, rotation=45, ha="right")
        axes.grid(False)
        _name_rows(axes, list(counts))
        return png(drawing)


def convergence(report: _Report) -> bytes | None:
    """DP-FedAvg's iterates."""
    if "ranks" not in report:
        return None
    with figure() as drawing:
        axes = drawing.subplots()
        for name, ranks in report["ranks"].items():
            axes.plot([1 - report["settings"]["alpha"], *ranks], label=short(name))
        axes.set(xlabel="round", ylabel="threshold, as a pooled rank")
        if len(report["ranks"]) <= len(COLOURS):
            drawing.legend(loc="outside right upper")
        return png(drawing)


def error_shape(report: _Report) -> bytes | None:
    """The distances that DP-FedAvg learnt, and how each knot's came about."""
    if "iterates" not in report:
        return None
    shape = ErrorShape(**report["release"]["shape"])
    predictions = np.linspace(shape.knots[0], shape.knots[-1], 200)
    iterates = np.array(report["iterates"]) * [[-1], [1]]
    with figure() as drawing:
        learnt, rounds = drawing.subplots(1, 2, sharey=True)
        below, above = shape.distances(predictions)
        learnt.fill_between(predictions, -below, above, color=COLOURS[0], alpha=0.25)
        for knot, path in enumerate(iterates.T):
            style = knot % len(COLOURS)
            learnt.plot([shape.knots[knot]] * 2, path[:, -1], MARKERS[style], color=COLOURS[style])
            rounds.plot(path.T, color=COLOURS[style])
        learnt.set(xlabel="prediction", ylabel="target − prediction")
        rounds.set(xlabel="round")
        return png(drawing)


def class_tails(report: _Report) -> bytes | None:
    """What the table released: the share of scores above each edge, in the largest groups."""
    if "table" not in report:
        return None
    task, counts = Task(**report["task"]), np.array(report["table"]["counts"])
    edges = edges_by_cell(task, report["table"]["edges"])
    with figure() as drawing:
        axes = drawing.subplots()
        for style, group in enumerate(np.argsort(-counts.sum(axis=1))[:6]):
            label = short(task.cell_names[group])
            axes.plot(edges[group], _tail(counts[group]), marker=MARKERS[style], label=label)
        if (edges == edges[0]).all():
            pooled = _tail(counts.sum(axis=0))
            axes.plot(edges[0], pooled, color="black", linewidth=2.5, label="all")
        axes.axhline(report["settings"]["alpha"], color="black", linestyle=":", label="α")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="threshold", ylabel="noisy share of scores above it")
        drawing.legend(loc="outside right upper")
        return png(drawing)


def _tail(counts: np.ndarray) -> np.ndarray:
    return np.clip(1 - np.cumsum(counts)[:-1] / max(counts.sum(), 1), 0, 1)


def _height(rows: int) -> float:
    return min(1.4 + 0.4 * rows, 4 + 0.1 * min(rows, _MOST_NAMES))


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_ylim(len(names) - 0.5, -0.5)
    if len(names) <= _MOST_NAMES:
        axes.set_yticks(range(len(names)), [short(name) for name in names])
    else:
        axes.set_ylabel("site, in order of name")
