"""The public settings and outcome of monitoring one period."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ..config_values import ConfigPath
from ..conformal.task import Task
from ..messages.settings import Privacy
from ..periods import Period, PeriodName
from ..queries import Query
from ..values import Value
from .base import Job
from .choices import Choices

__all__ = ["MonitorJob", "MonitorSettings", "WorkingLevels"]


class MonitorSettings(Privacy):
    """In a config, `period` is the first to watch. Each later run takes the one that follows."""

    period: PeriodName | None = None


class WorkingLevels(Value):
    """The α at which to use each column of a calibration's table, once `period` is over."""

    period: PeriodName
    calibration: str  # the run that made the calibration
    alphas: tuple[Annotated[float, Field(ge=-1e6, le=1e6)], ...]
    first_alarm: PeriodName | None


class MonitorJob(Job):
    outcome = WorkingLevels

    name: Literal["monitor"] = "monitor"
    task: Task
    settings: MonitorSettings = MonitorSettings()
    # These two stay at the server: the folder of the calibration's results, and the report that
    # this run goes on from, which is the calibration's or that of the period before.
    calibration: ConfigPath = Field("results", exclude=True, validate_default=True)
    earlier: dict[str, Any] = Field({}, exclude=True, repr=False)

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        return choices.task()

    @classmethod
    def settings_from(cls, choices: Choices) -> MonitorSettings:
        """Watching starts after the period that calibrates."""
        given = choices.settings.model_dump(include=set(MonitorSettings.model_fields))
        if choices.settings.period and "calibrate" in choices.jobs:
            given["period"] = str(Period.named(choices.settings.period).following)
        return MonitorSettings(**given)

    def plain_words(self) -> tuple[str, str]:
        return (
            f"Check whether the calibration still held in {self.settings.period}, and refresh it.",
            "Noisy counts of that period's rows, by label and by range of the model's score.",
        )

    def covers(self, query: Query) -> bool:
        return query.rows_of == self.settings.period
