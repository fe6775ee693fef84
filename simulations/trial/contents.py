"""The rows and jobs of a trial federation: the demo's, a user's files, or arrays."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...client.site.holdings import ScoreHoldings
from ...common.conformal.rows import as_truth
from ...common.conformal.scores import as_outputs
from ...common.conformal.task import Task
from ...common.tables import ReadOptions, read_site_tables
from ..files import read_sites
from ..sites import SiteData, holdings_of, infer_task
from .folders import TrialSite

__all__ = ["sites_of_arrays", "sites_of_files"]


def sites_of_files(
    paths: Sequence[Path], reading: ReadOptions, *, rows_per_person: int, **scoring: Any
) -> tuple[Task, dict[str, TrialSite]]:
    """Return the task, taken from the files where need be, and sites that read those files."""
    data, described = read_sites(paths, reading, score=scoring["score"])
    task, _ = infer_task(data, rows_per_person=rows_per_person, **scoring | described)
    holdings_of(data, task, np.random.default_rng())  # a bad row is reported now
    offer = {"reading": asdict(reading), "task": task.model_dump(exclude_defaults=True)}
    return task, {
        name: TrialSite({"calibrate": {"data": str(table.path.resolve()), **offer}})
        for name, table in read_site_tables(paths, reading).items()
    }


def sites_of_arrays(data: Mapping[str, SiteData], task: Task) -> dict[str, TrialSite]:
    """Return sites that each hold their own arrays, to the last digit."""
    offers = {"calibrate": {"data": "rows.npz", "task": task.model_dump(exclude_defaults=True)}}
    return {name: TrialSite(offers, {"rows.npz": _npz(rows, task)}) for name, rows in data.items()}


def _npz(rows: SiteData, task: Task) -> bytes:
    held = ScoreHoldings.from_outputs(task, **vars(rows))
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
