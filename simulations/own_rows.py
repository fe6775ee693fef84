"""What a simulation's report says of each site's exact rows. A real server's has none of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..client.calibration import Calibration
from ..client.jobs.calibrate.dataset import ScoreDataset
from ..common.conformal.cutoffs import cutoff_metrics
from ..common.messages.settings import Settings
from .baselines import baseline

__all__ = ["on_own_rows"]


def on_own_rows(
    calibrations: Mapping[str, Calibration],
    datasets: Mapping[str, ScoreDataset],
    settings: Settings,
) -> dict[str, Any]:
    """Return `sites`; and for a cut-off, how it does on those rows beside each site's alone."""
    found: dict[str, Any] = {
        "sites": {n: _describe(c, datasets[n]) for n, c in calibrations.items()}
    }
    if settings.sensitivity and calibrations:
        task = next(iter(datasets.values())).task
        alone = baseline(datasets, task, settings.model_copy(update={"method": "local"}))
        rivals = {"alone": alone} if settings.method != "local" else {}
        found["own_rows"] = {
            method: {name: _flagged(sites[name], datasets[name]) for name in calibrations}
            for method, sites in ({settings.method: calibrations} | rivals).items()
        }
    return found


def _describe(calibration: Calibration, dataset: ScoreDataset) -> dict[str, Any]:
    rows = dataset.rows
    return calibration.summary() | {
        "rows": len(rows),
        "label_counts": rows.counts.tolist(),
        "calibration_coverage": _covered(calibration, dataset) / len(rows) if len(rows) else None,
    }


def _covered(calibration: Calibration, dataset: ScoreDataset) -> int:
    """Count the site's own rows that its sets or intervals hold."""
    if calibration.adaptation and dataset.kept:
        outputs, truth, kinds = dataset.kept
        groups = np.array(calibration.groups)[kinds] if calibration.groups else None
        if calibration.classes:
            sets = calibration.predict_set(outputs, groups=groups)
            return int(sets[np.arange(len(sets)), truth.astype(np.int64)].sum())
        lower, upper = calibration.predict_interval(outputs, groups=groups).T
        return int(((lower <= truth) & (truth <= upper)).sum())
    by_group = calibration.thresholds.reshape(max(len(calibration.groups), 1), -1)
    thresholds = np.broadcast_to(by_group, (len(by_group), calibration.task.groups)).ravel()
    return sum(
        int(dataset.rows.of_group(group).searchsorted(thresholds[group], side="right"))
        for group in np.flatnonzero(dataset.rows.counts).tolist()
    )


def _flagged(calibration: Calibration, dataset: ScoreDataset) -> dict[str, Any]:
    assert dataset.kept
    outputs, truth, kinds = dataset.kept
    groups = np.array(calibration.groups)[kinds] if calibration.groups else None
    positive = truth == calibration.classes.index(str(calibration.positive))
    metrics = cutoff_metrics(calibration.predict_flag(outputs, groups=groups), positive, None)
    return {name: value for name, value in metrics.items() if name.startswith(("sens", "spec"))}
