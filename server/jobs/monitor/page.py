"""The report of all periods so far."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ....common.files.atomic import PathLike, write_atomically
from ....common.files.documents import write_document
from ....common.reports.charts import control_chart
from ....common.reports.pages import render
from .wording import table_of

__all__ = ["write_report"]


def write_report(folder: PathLike, report: Mapping[str, Any]) -> None:
    """Write report.json and report.html. Only a simulation's has `alone`, from exact rows."""
    alone, measure, target = report.get("alone"), report["measure"], report["target"]
    write_document(Path(folder) / "report.json", "monitor-report", report, private=bool(alone))
    series = {"coverage": "as calibrated", "tracked_coverage": "with tracking"}
    page = render(
        __package__,
        report=report,
        chart=control_chart(report["periods"], "period", series, target, measure),
        lone_chart=alone
        and control_chart(alone["periods"], "period", {measure: "one site alone"}, target, measure),
        table=table_of(report, {period["period"]: period for period in report["periods"]}),
        strata=table_of(report, report["periods"][-1].get("strata", {})),
    )
    write_atomically(Path(folder) / "report.html", page, private=bool(alone))
