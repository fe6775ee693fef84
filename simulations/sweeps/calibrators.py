"""A local calibrator as one of a sweep's methods, fitted as `fedcp local` fits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...client.local.calibrator import LocalCalibrator, sets_within
from ...client.local.rows import Rows
from ...common.conformal.layout import Layout
from ...common.conformal.metrics import interval_metrics, set_metrics
from ..data.draws import DrawnSite, Sample
from .grid import Cell

__all__ = ["fit_and_measure"]


def fit_and_measure(
    cell: Cell, site: DrawnSite, classes: Sequence[str] | None, seed: int
) -> dict[str, Any]:
    """Return one site's result. The calibrator has no single threshold, and spends no ε."""
    rows, held_out = _as_rows(site.calibration), _as_rows(site.held_out)
    layout = Layout.checked(
        numeric=[f"x{at:04}" for at in range(rows.numeric.shape[1])],
        categorical=[f"c{at:04}" for at in range(rows.categorical.shape[1])],
        prediction=not classes,
        classes=classes or (),
    )
    fitted = LocalCalibrator.fit(cell.method, rows, layout, alpha=cell.situation.alpha, seed=seed)
    intervals, truth = fitted.intervals(held_out, seed=seed), site.held_out.truth
    if held_out.probabilities is None:
        metrics = interval_metrics(intervals, truth)
    else:
        metrics = set_metrics(sets_within(intervals, held_out.probabilities), truth, layout.classes)
    return {
        "coverage": metrics["coverage"],
        "mean_size": metrics["mean_size"],
        "true_coverage": None,
        "threshold": None,
        "guarantee": fitted.guarantee,
        "epsilon_spent": 0.0,
        "dropped": False,
    }


def _as_rows(sample: Sample) -> Rows:
    count, nothing = len(sample), np.empty((len(sample), 0))
    probabilities = sample.outputs.get("probabilities")
    if probabilities is None:
        outputs = sample.outputs.get("prediction", next(iter(sample.outputs.values())))
        targets, predictions = sample.truth.astype(np.float64), outputs.mean(axis=1)
    else:
        targets, predictions = 1 - probabilities[np.arange(count), sample.truth], np.zeros(count)
    return Rows(
        nothing if sample.numeric is None else sample.numeric,
        _texts(nothing if sample.categorical is None else sample.categorical),
        targets,
        predictions,
        probabilities,
        persons=None if sample.persons is None else _texts(sample.persons),
    )


def _texts(codes: np.ndarray) -> np.ndarray:
    return codes.astype(str).astype(object)
