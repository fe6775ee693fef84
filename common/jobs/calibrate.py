"""The public settings of a calibration."""

from typing import Any, Literal

from ..conformal.task import Task
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from .base import Job
from .choices import Choices

__all__ = ["CalibrateJob"]


class CalibrateJob(Job):
    outcome = Outcome

    name: Literal["calibrate"] = "calibrate"
    task: Task
    settings: Settings = Settings()

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        return choices.task()
