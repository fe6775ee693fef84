"""Sites that hold a simulation's arrays."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...client.jobs.calibrate.dataset import ScoreDataset
from ...common.conformal.rows import as_truth
from ...common.conformal.scores import as_outputs
from ...common.conformal.task import Task
from ..sites import SiteData
from .folders import TrialSite

__all__ = ["sites_of_arrays"]


def sites_of_arrays(data: Mapping[str, SiteData], task: Task) -> dict[str, TrialSite]:
    """Return sites that each hold their own arrays, to the last digit."""
    offers = {"calibrate": {"data": "rows.npz", "task": task.model_dump(exclude_defaults=True)}}
    return {name: TrialSite(offers, {"rows.npz": _npz(rows, task)}) for name, rows in data.items()}


def _npz(rows: SiteData, task: Task) -> bytes:
    held = ScoreDataset.from_outputs(task, **vars(rows))
    outputs = as_outputs(task, rows.outputs)
    arrays: dict[str, Any] = {
        "outputs": outputs,
        "truth": as_truth(task, rows.truth, rows=len(outputs)),
        "label_counts": held.label_counts,
        "unlabelled": held.unlabelled,
    }
    if rows.persons is not None:
        persons = np.asarray(rows.persons)
        arrays["persons"] = persons.astype(str) if persons.dtype.kind == "O" else persons
    file = io.BytesIO()
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    return file.getvalue()
