"""What an adapted calibration can be combined with, and what its run publishes."""

from typing import Annotated, Literal

from pydantic import Field

from ..conformal.calibrators import either
from ..conformal.shapes import ErrorShape
from ..conformal.task import Task
from ..errors import InputError
from ..values import Name, Value
from .settings import Settings

__all__ = ["NO_MIX", "LabelTotals", "LearntShape", "check_adapted"]

NO_MIX = "adapt needs the model's training mix: give training_mix, or join other sites"

_Count = Annotated[float, Field(ge=-1e15, le=1e15)]
_Size = Annotated[float, Field(ge=0, le=1e15)]


class LabelTotals(Value):
    """The noisy number of rows of each class, summed over `sites`."""

    kind: Literal["label-totals"] = "label-totals"
    counts: tuple[_Count, ...]
    sigma: _Size  # of the noise in one count
    sites: tuple[Name, ...]

    def suits(self, task: Task) -> bool:
        return len(self.counts) == len(task.classes) > 0


class LearntShape(Value):
    """DP-FedAvg's answer; None where the noise drowned the rows. `sites` had a part in it."""

    kind: Literal["learnt-shape"] = "learnt-shape"
    shape: ErrorShape | None = None
    worth: _Size = 0.0  # the number of rows that would tell as much with no noise
    sites: tuple[Name, ...]

    def suits(self, task: Task) -> bool:
        return task.score == "absolute"


def check_adapted(task: Task, settings: Settings) -> None:
    """Refuse what cannot be combined with `adapt`, and say why."""
    if not settings.adapt:
        return
    methods = ("auto", "dp-fedavg", "local") if task.is_regression else ("auto", "local")
    conflicts = {
        "a threshold for each class, or a cut-off, which no label mix affects": (
            settings.class_conditional
        ),
        "the score cqr, whose intervals already fit the case": task.score == "cqr",
        f"the score {task.score}: it seeks the smallest sets, which lac gives": (
            task.score in ("aps", "raps")
        ),
        "a high-probability guarantee, whose proof needs a score that was fixed beforehand": (
            settings.guarantee != "approximate"
        ),
        f"the method {settings.method}: here it takes {either(methods)}": (
            settings.method not in methods
        ),
        "bins, as it releases no table of scores": settings.bins is not None,
        "local steps, which would need each site's full noise": settings.local_steps > 1,
    }
    for what, asked in conflicts.items():
        if asked:
            raise InputError(f"adapt cannot be combined with {what}")
    if settings.method == "local" and task.classes and not task.training_mix:
        raise InputError(NO_MIX)
