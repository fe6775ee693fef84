"""The public settings of a calibration."""

from typing import Any, Literal, Self

from pydantic import model_validator

from ..conformal.task import Task
from ..messages.adapting import check_adapted
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from ..queries import LabelCounts, PinballGradient, PredictionQuery, Query, ScoreHistogram
from ..reports.thresholds import aim
from .base import Job
from .choices import Choices

__all__ = ["CalibrateJob", "calibration_asks", "calibration_sends"]


class CalibrateJob(Job):
    outcome = Outcome

    name: Literal["calibrate"] = "calibrate"
    task: Task
    settings: Settings = Settings()

    @model_validator(mode="after")
    def _adaptable(self) -> Self:
        check_adapted(self.task, self.settings)
        return self

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        cls.checked(task=(task := choices.task()), settings=choices.settings)
        return task

    def plain_words(self) -> tuple[str, str]:
        purpose = f"Calibrate the model for {aim(self.settings.model_dump(), self.task)}"
        purpose += f", on the rows of {self.settings.period}." if self.settings.period else "."
        return purpose, self._sends()

    def covers(self, query: Query) -> bool:
        return query.rows_of == self.settings.period and self._asks(query)

    def _sends(self) -> str:
        if not self.settings.adapt:
            return f"Noisy {calibration_sends(self.settings)}."
        if self.task.is_regression:
            return (
                "Noisy counts of rows, by range of the prediction and of the error, and sums that "
                "move a shared shape of the errors."
            )
        return "Nothing." if self.task.training_mix else "Noisy counts of rows, by label."

    def _asks(self, query: Query) -> bool:
        if not self.settings.adapt:
            return not isinstance(query, PredictionQuery) and calibration_asks(self.settings, query)
        if self.task.is_regression:
            pooled = isinstance(query, ScoreHistogram) and not query.by_group
            return pooled or isinstance(query, PredictionQuery)
        return isinstance(query, LabelCounts) and not self.task.training_mix


def calibration_sends(settings: Settings) -> str:
    """Say in plain words what a site's answers are, when it calibrates with these settings."""
    counts = "counts of rows, by label and by range of the model's score"
    pulls = ", and sums that move each site's threshold"
    return counts + pulls * (settings.method == "dp-fedavg")


def calibration_asks(settings: Settings, query: Query) -> bool:
    """Say whether a calibration with these settings may ask this."""
    if not isinstance(query, PinballGradient):
        return True
    asked = "dp-fedavg", query.alpha, query.local_steps
    return asked == (settings.method, settings.alpha, settings.local_steps)
