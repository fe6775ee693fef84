"""Monitoring at the server: which calibration is watched, and which period comes next."""

from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from ....common.errors import InputError
from ....common.files.documents import document_kind, open_document
from ....common.jobs.monitor import MonitorJob
from ....common.periods import Period
from ...federation import Federation
from ..base import Finding, Ran, ServerJob
from .baseline import baseline_of
from .protocol import calibration_in, monitor
from .wording import table_of

__all__ = ["Monitor"]


class Monitor(ServerJob):
    spec, report_kind = MonitorJob, "monitor-report"

    def prepare(self, job: MonitorJob, out: Path) -> MonitorJob:
        """Go on from the latest calibration, and from the last period that was watched for it."""
        found = []
        for path in {path for home in (job.calibration, out) for path in home.rglob("report.json")}:
            if (kind := document_kind(path)) in ("report", self.report_kind):
                with open_document(path, kind) as report:
                    if report.get("job") in ("calibrate", job.name):
                        found.append((path.stat().st_mtime, report))
        if not found:
            raise InputError(f"{job.calibration} holds no calibration's report; calibrate first")
        latest = calibration_in(max(found, key=_age)[1]).get("run")
        same = (report for _, report in found if calibration_in(report).get("run") == latest)
        earlier = max(same, key=lambda report: len(report.get("periods", ())))
        last = earlier["settings"].get("period")
        starts = [Period.named(last).following] if last else []
        starts += [Period.named(job.settings.period)] if job.settings.period else []
        if not starts:
            raise InputError("name the first period to watch as monitor.settings.period")
        if "periods" in earlier and starts[0].length != starts[-1].length:
            raise InputError(f"this calibration has been watched by {starts[0].length} so far")
        period = Period.of(max(starts).start, starts[-1].length)
        period = period if period.start >= max(starts).start else period.following
        if period.end > date.today():
            raise InputError(
                f"the next period is {period}, which can be asked for from {period.end}"
            )
        settings = job.settings.model_copy(update={"period": str(period)})
        return job.model_copy(update={"settings": settings, "earlier": earlier})

    def check(self, job: MonitorJob, module: str | None) -> None:
        if baseline_of(calibration_in(job.earlier)).task != job.task:
            raise InputError("the calibration's classes, score or ranges are not the monitor's")

    def run(self, federation: Federation, job: MonitorJob, module: str | None) -> Ran:
        return monitor(federation, job)

    def findings(self, report: Mapping[str, Any]) -> Iterable[Finding]:
        yield table_of(report, {part["period"]: part for part in report["periods"]})


def _age(found: tuple[float, dict[str, Any]]) -> tuple[str, float]:
    """Calibrations of one day are told apart by when their files were written."""
    return calibration_in(found[1]).get("date", ""), found[0]
