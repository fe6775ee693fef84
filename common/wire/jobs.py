"""The closed list of jobs that a federation can run, each with its public settings."""

from typing import Literal

from ..conformal.task import Task
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from ..values import Value

__all__ = ["JOBS", "CalibrateJob", "Job", "JobName", "JobOutcome"]

JobName = Literal["calibrate"]
JOBS: tuple[JobName, ...] = ("calibrate",)


class CalibrateJob(Value):
    name: Literal["calibrate"] = "calibrate"
    task: Task
    settings: Settings = Settings()


Job = CalibrateJob
JobOutcome = Outcome
