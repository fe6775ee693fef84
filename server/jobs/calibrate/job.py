"""Calibration at the server."""

from collections.abc import Iterable, Mapping
from typing import Any

from ....common.jobs.calibrate import CalibrateJob
from ....common.reports.verdicts import run_verdict
from ...federation import Federation
from ..base import Finding, Ran, ServerJob
from .protocol import calibrate, check_run

__all__ = ["Calibrate"]


class Calibrate(ServerJob):
    spec = CalibrateJob

    def check(self, job: CalibrateJob, module: str | None) -> None:
        check_run(job.task, job.settings)

    def run(self, federation: Federation, job: CalibrateJob, module: str | None) -> Ran:
        return calibrate(federation, job.task, job.settings)

    def findings(self, report: Mapping[str, Any]) -> Iterable[Finding]:
        return [run_verdict(report)]
