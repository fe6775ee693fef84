"""The figures of a calibration report. Each is a PNG, or None where the run gives no such data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from ....common.conformal.mixes import nonnegative_counts
from ....common.conformal.shapes import ErrorShape
from ....common.conformal.task import Task
from ....common.queries.counts import edges_by_cell
from ....common.reports.charts import name_rows, rows_height
from ....common.reports.style import COLOURS, MARKERS, figure, png, short

__all__ = ["class_tails", "convergence", "error_shape", "label_mixes"]

_Report = Mapping[str, Any]
_MOST_LABELS = 26  # side by side; more would overlap
_CLEAR = 5  # a count of this many times its noise is worth drawing


def label_mixes(report: _Report) -> bytes | None:
    """The share of each class at each site; for a real run, as far as the releases show it."""
    counts = {name: site["label_counts"] for name, site in report.get("sites", {}).items()}
    counts = counts or report.get("label_counts", {})
    if not counts and "table" in report and _clear(report["table"]):
        counts = {"all sites": nonnegative_counts(np.sum(report["table"]["counts"], axis=1))}
    if not counts:
        return None
    table = np.array(list(counts.values()), dtype=np.float64)
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)
    groups = Task(**report["task"]).cell_names
    with figure(height=rows_height(len(counts)) + 0.4) as drawing:
        axes = drawing.subplots()
        image = axes.imshow(shares, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
        drawing.colorbar(image, format=PercentFormatter(1), label="share of rows")
        if len(groups) <= _MOST_LABELS:
            labels = [short(name, 20) for name in groups]
            axes.set_xticks(range(len(groups)), labels, rotation=90, fontsize=8)
        axes.grid(False)
        name_rows(axes, list(counts))
        return png(drawing)


def convergence(report: _Report) -> bytes | None:
    """DP-FedAvg's iterates."""
    if "ranks" not in report:
        return None
    with figure() as drawing:
        axes = drawing.subplots()
        for name, ranks in report["ranks"].items():
            axes.plot([1 - report["settings"]["alpha"], *ranks], label=short(name, 16))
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
    if "table" not in report or not (clear := _clear(report["table"])):
        return None
    task, counts = Task(**report["task"]), np.array(report["table"]["counts"])
    edges = edges_by_cell(task, report["table"]["edges"])
    with figure() as drawing:
        axes = drawing.subplots()
        for style, group in enumerate(clear[:6]):
            label = short(task.cell_names[group], 16)
            axes.plot(edges[group], _tail(counts[group]), marker=MARKERS[style], label=label)
        if (edges == edges[0]).all():
            pooled = _tail(counts.sum(axis=0))
            axes.plot(edges[0], pooled, color="black", linewidth=2.5, label="all")
        axes.axhline(report["settings"]["alpha"], color="black", linestyle=":", label="α")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="threshold", ylabel="noisy share of scores above it")
        drawing.legend(loc="outside right upper")
        return png(drawing)


def _clear(table: _Report) -> list[int]:
    """Return the cells whose rows stand well clear of the noise, the largest first."""
    rows, noise = np.sum(table["counts"], axis=1), table["sigma"] * len(table["counts"][0]) ** 0.5
    return [cell for cell in np.argsort(-rows).tolist() if rows[cell] > _CLEAR * noise]


def _tail(counts: np.ndarray) -> np.ndarray:
    return np.clip(1 - np.cumsum(counts)[:-1] / max(counts.sum(), 1), 0, 1)
