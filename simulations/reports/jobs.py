"""The report of a real server, whichever job it ran."""

from collections.abc import Mapping
from typing import Any

from ...common.files.atomic import PathLike
from .calibration import write_report

__all__ = ["write_job_report"]


def write_job_report(folder: PathLike, report: Mapping[str, Any]) -> None:
    """Write report.json and report.html."""
    write_report(folder, report)
