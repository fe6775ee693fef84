"""A calibration's thresholds in words and figures, alike for the terminal and for a page."""

import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..conformal.task import Task

__all__ = ["aim", "risk_text", "sharpness_lines", "threshold_cells"]


def aim(settings: Mapping[str, Any], task: Task) -> str:
    """Say what a run asked for, as the object of a sentence."""
    if settings.get("sensitivity"):
        asked = f"a cut-off that catches {_share(settings['sensitivity'])} of the cases of "
        asked += repr(settings["positive"])
        if settings.get("specificity"):
            asked += f", and one to rule in with {_share(settings['specificity'])} specificity"
    else:
        asked = f"{_share(1 - settings['alpha'])} coverage"
        asked += " of each class" * settings["class_conditional"]
    own = [f"{_share(1 - a)} of {name!r}" for name, a in settings.get("class_alpha", {}).items()]
    return asked + f" ({', '.join(own)})" * bool(own) + ", in each group" * bool(task.case_groups)


def threshold_cells(site: Mapping[str, Any], task: Task) -> dict[str, str]:
    """Give each threshold or cut-off of a `Calibration.summary`, under its heading.

    The coverage that holds whatever others did follows in brackets, where there is such a floor.
    """
    groups = [f" {name}" for name in task.case_groups] or [""]
    thresholds = np.array(site.get("thresholds", site["threshold"]), float).reshape(len(groups), -1)
    word = "threshold"
    if "adaptation" in site:  # a threshold for each candidate label would say little
        thresholds = thresholds.max(axis=1, keepdims=True)
        word = "scale" if task.is_regression else "adapted threshold"
    floors = np.broadcast_to(np.array(site.get("floor", 0), float).ravel(), thresholds.size)
    floors = floors.reshape(thresholds.shape)
    cells = {}
    for row, group in enumerate(groups):
        if site.get("positive") is None:
            names = [f" {name}" for name in task.classes] if thresholds.shape[1] > 1 else [""]
            for at, name in enumerate(names):
                heading = f"{word}{group}{':' * bool(group and name)}{name}"
                cells[heading] = _cell(f"{thresholds[row, at]:.6g}", floors[row, at])
            continue
        at = task.classes.index(site["positive"])
        cells[f"cut-off{group}"] = _cell(risk_text(np.ravel(site["cutoff"])[row]), floors[row, at])
        if site["rules_in"]:
            rule_in = float(np.ravel(site["rule_in_cutoff"])[row])
            cells[f"rule in{group}"] = _cell(risk_text(rule_in, up=True), floors[row, 1 - at])
    return cells


def sharpness_lines(report: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Give an adapted regression's held-out interval score and worst fifth, beside its rivals'."""
    if not report["settings"].get("adapt") or report["task"]["classes"]:
        return []
    lines = []
    for name, sites in report.get("held_out", {}).items():
        pairs = [(each["interval_score"], each["worst_fifth_coverage"]) for each in sites.values()]
        score, worst = np.mean(pairs, axis=0)
        lines.append((name, f"{score:.4g}", f"{worst:.1%}"))
    return lines


def risk_text(cutoff: float, *, up: bool = False) -> str:
    """Round to the safe side, since people copy a printed cut-off into other systems."""
    if not 1e-12 < cutoff <= 1:
        return "never" if cutoff > 1 else "0"
    context = decimal.Context(prec=4, rounding=decimal.ROUND_UP if up else decimal.ROUND_DOWN)
    return f"{context.create_decimal(f'{cutoff:.13g}').normalize():f}"


def _cell(value: str, floor: float) -> str:
    return f"{value} (floor {np.floor(1000 * floor) / 10:g}%)" if floor else value


def _share(share: float) -> str:
    return f"{100 * share:.4g}%"
