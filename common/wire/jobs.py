"""The closed list of jobs that a federation can run, each with its public settings."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from ..conformal.task import Task
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from ..messages.survey import SurveySettings
from ..messages.training import TrainingOutcome, TrainingPlan
from ..queries.survey import SurveyTask
from ..values import Value

__all__ = ["JOBS", "CalibrateJob", "Job", "JobName", "JobOutcome", "SurveyJob", "TrainJob"]

JobName = Literal["calibrate", "survey", "train"]
JOBS: tuple[JobName, ...] = get_args(JobName)


class CalibrateJob(Value):
    name: Literal["calibrate"] = "calibrate"
    task: Task
    settings: Settings = Settings()


class SurveyJob(Value):
    name: Literal["survey"] = "survey"
    task: SurveyTask
    settings: SurveySettings


class TrainJob(TrainingPlan):
    name: Literal["train"] = "train"


Job = Annotated[CalibrateJob | SurveyJob | TrainJob, Field(discriminator="name")]
JobOutcome = Outcome | TrainingOutcome | None  # a survey leaves the sites nothing to keep
