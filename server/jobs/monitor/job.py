"""Monitoring at the server: which calibration is watched, and which period comes next."""

from datetime import date
from pathlib import Path
from typing import Any

from ....common.errors import InputError
from ....common.files.documents import document_kind, open_document
from ....common.jobs.monitor import MonitorJob
from ....common.periods import Period
from ...federation import Federation
from ..base import Ran, ServerJob
from .baseline import baseline_of
from .protocol import calibration_in, monitor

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
                        found.append((_age(report), report))
        if not found:
            raise InputError(f"{job.calibration} holds no calibration's report; calibrate first")
        earlier = max(found, key=lambda pair: pair[0])[1]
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


def _age(report: dict[str, Any]) -> tuple[str, int]:
    return calibration_in(report).get("date", ""), len(report.get("periods", ()))
