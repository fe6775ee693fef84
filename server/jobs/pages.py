"""The report of a real server, whichever job it ran."""

from collections.abc import Mapping
from typing import Any

from ...common.files.atomic import PathLike
from .calibrate import page as calibration
from .survey import page as survey
from .train import page as training

__all__ = ["write_job_report"]

_WRITERS = {
    "calibrate": calibration.write_report,
    "survey": survey.write_report,
    "train": training.write_report,
}


def write_job_report(folder: PathLike, report: Mapping[str, Any]) -> None:
    """Write report.json and report.html, and for training model.json."""
    _WRITERS[report["job"]](folder, report)
