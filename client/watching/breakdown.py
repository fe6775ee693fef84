"""Coverage in each part of a table, with an alarm where it has fallen."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common.conformal.cutoffs import clopper_pearson
from ...common.conformal.drift import ALARM, Stream, drift_evidence
from ...common.errors import InputError
from ...common.periods import LENGTHS
from ...common.tables import Table
from ...common.tables.dates import read_dates
from ...common.validation import check_choice
from ..applying import Predictor, Use

__all__ = ["by_group", "by_period"]

Metrics = dict[str, Any]

_MOST_PARTS = 5000
_ASSUMED_ROWS = 100  # behind a threshold whose file does not say


def by_period(predictor: Predictor, table: Table, use: Use, length: str) -> Metrics:
    """Return `periods`, each with its measures and `alarm`, and `first_alarm`."""
    dates = read_dates(table, use.reading, check_choice(length, "--period", LENGTHS))
    periods = _few(dates.periods(length), "periods")
    parts = [
        {"period": str(p)} | _measure(predictor, table.take(dates.within(p)), use) for p in periods
    ]
    for part, evidence in zip(parts, drift_evidence(_streams(predictor, parts)), strict=True):
        part |= {"evidence": float(evidence), "alarm": bool(evidence >= ALARM)}
    return {"periods": parts, "first_alarm": next((p["period"] for p in parts if p["alarm"]), None)}


def by_group(predictor: Predictor, table: Table, use: Use, column: str) -> Metrics:
    """Return `groups`, each with its measures and `alarm`. They share the risk of a false one."""
    codes, names = table.categories(table.require(column, "--by"))
    parts = []
    for code, name in enumerate(_few(names, "groups")):
        part = {"group": name} | _measure(predictor, table.take(codes == code), use)
        (evidence,) = drift_evidence(_streams(predictor, [part]), at_once=True)
        parts.append(part | {"alarm": bool(evidence >= ALARM * len(names))})
    return {"groups": parts}


def _few(parts: Sequence[Any], what: str) -> Sequence[Any]:
    if len(parts) > _MOST_PARTS:
        raise InputError(f"the rows fall into {len(parts):,} {what}; the limit is {_MOST_PARTS:,}")
    return parts


def _measure(predictor: Predictor, rows: Table, use: Use) -> Metrics:
    with warnings.catch_warnings(action="ignore"):  # the whole table has given them
        metrics = predictor.evaluate_table(rows, use)
    covered = round(metrics["coverage"] * metrics["rows"])
    return metrics | {"coverage_interval": clopper_pearson(covered, metrics["rows"])}


def _streams(predictor: Predictor, parts: Sequence[Metrics]) -> list[Stream]:
    """Follow what was promised: a cut-off's sensitivity, each class, or all cases together."""
    calibration = getattr(predictor, "calibration", None)
    exact, first = calibration is not None and calibration.guarantee == "exact", parts[0]
    known = calibration.label_counts if calibration else ()
    labels = dict(zip(calibration.task.group_names, known, strict=False)) if calibration else {}
    if calibration is None or np.size(calibration.floor) == max(len(calibration.groups), 1):
        counts = [(part["coverage"], part["rows"]) for part in parts]
        rows = sum(labels.values()) if labels else _ASSUMED_ROWS
        return [_stream(counts, 1 - first["target_coverage"], rows, exact)]
    streams = []
    for name in [calibration.positive] if calibration.positive else calibration.classes:
        counts = [(p["class_coverage"].get(name, 1), p["class_rows"].get(name, 0)) for p in parts]
        target = _target(first, name)
        streams.append(_stream(counts, 1 - target, labels.get(name, _ASSUMED_ROWS), exact))
    return streams


def _target(metrics: Mapping[str, Any], name: str) -> float:
    overall = metrics.get("target_sensitivity") or metrics["target_coverage"]
    return metrics.get("target_class_coverage", {}).get(name, overall)


def _stream(counts: Sequence[tuple[float, int]], alpha: float, rows: int, exact: bool) -> Stream:
    """Split conformal on n rows misses at a Beta(l, n + 1 − l) rate, with l = ⌊α(n + 1)⌋.

    A federated threshold is taken to be as uncertain as the site's own would be.
    """
    coverage, sizes = np.array(counts, dtype=np.float64).T
    above = math.floor(alpha * (rows + 1) + 1e-9)
    rate = above / (rows + 1) if exact and above else alpha
    return Stream(np.rint((1 - coverage) * sizes), sizes, rate, rows + 1)
