"""Calibration at the server."""

from ....common.jobs.calibrate import CalibrateJob
from ...federation import Federation
from ..base import Ran, ServerJob
from .protocol import calibrate, check_run

__all__ = ["Calibrate"]


class Calibrate(ServerJob):
    spec = CalibrateJob

    def check(self, job: CalibrateJob, module: str | None) -> None:
        check_run(job.task, job.settings)

    def run(self, federation: Federation, job: CalibrateJob, module: str | None) -> Ran:
        return calibrate(federation, job.task, job.settings)
