"""The report of a calibration run, simulated or real."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ....common.conformal.task import Task
from ....common.files.atomic import PathLike, write_atomically
from ....common.files.documents import write_document
from ....common.reports.pages import render
from ....common.reports.thresholds import sharpness_lines, threshold_cells
from ....common.reports.verdicts import promises, run_verdict
from . import figures
from .results import results_of

__all__ = ["write_report"]


def write_report(
    folder: PathLike, report: Mapping[str, Any], *, package: str = __package__, **extra: Any
) -> None:
    """Write report.json and report.html. A server's report has no `sites` entry."""
    exact, task = "sites" in report, Task(**report["task"])
    verdict = run_verdict(report)
    write_document(
        Path(folder) / "report.json", "report", {**report, "verdict": verdict}, private=exact
    )
    page = render(
        package,
        report=report,
        verdict=verdict,
        cells={name: threshold_cells(site, task) for name, site in report.get("sites", {}).items()},
        promises=promises(report),
        results=results_of(report),
        mixes=figures.label_mixes(report),
        convergence=figures.convergence(report),
        sharpness=sharpness_lines(report),
        shape=figures.error_shape(report),
        tails=figures.class_tails(report),
        **extra,
    )
    write_atomically(Path(folder) / "report.html", page, private=exact)
