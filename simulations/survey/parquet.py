"""A simulated site's rows as a file, for a real process to read."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...client.local.rows import Rows
from ...common.queries.survey import SurveyTask
from ...common.tables.names import folded

__all__ = ["as_parquet"]


def as_parquet(rows: Rows, task: SurveyTask) -> tuple[bytes, dict[str, str]]:
    """Return Parquet, which keeps every value as it is, and the names of its special columns."""
    import pyarrow
    import pyarrow.parquet

    columns: dict[str, Any] = dict(zip(task.numeric, rows.numeric.T, strict=True))
    columns |= zip(task.categorical, rows.categorical.T, strict=True)
    if task.group is not None:
        columns[task.group] = rows.groups
    if task.prediction:
        columns["prediction"] = rows.predictions
    truth: np.ndarray = rows.targets
    if rows.probabilities is not None and rows.labels is not None:
        columns |= zip([f"p_{name}" for name in task.classes], rows.probabilities.T, strict=True)
        positions = np.nan_to_num(rows.labels, nan=-1).astype(np.int64)
        truth = np.array([*task.classes, ""], dtype=object)[positions]
    roles = {"label" if task.classes else "target": truth, "person": rows.persons}
    names = {role: _unused(role, columns) for role, values in roles.items() if values is not None}
    columns |= {name: roles[role] for role, name in names.items()}
    # A step of a stream that is blank throughout would be passed over, and move all later steps.
    columns[_unused("line", columns)] = np.arange(1, len(rows) + 1)
    pyarrow.parquet.write_table(pyarrow.table(columns), file := io.BytesIO())
    return file.getvalue(), names


def _unused(name: str, taken: Iterable[str]) -> str:
    while name in map(folded, taken):
        name += "0"
    return name
