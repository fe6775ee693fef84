"""The public settings of one calibration run."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.inputs import class_position
from ..conformal.task import Task
from ..errors import InputError
from ..limits import MAX_BINS, MAX_CLASSES, MAX_LOCAL_STEPS, MAX_ROUNDS, MAX_SITES
from ..periods import PeriodName
from ..validation import Floats
from ..values import Fraction, Name, Value, optional
from .request import Aggregation

__all__ = ["BASELINES", "PRIVATE_METHODS", "Privacy", "Settings"]

PRIVATE_METHODS = ("auto", "histogram", "dp-fedavg")
BASELINES = ("local", "pooled", "weighted", "fcp", "fedcp-qq")

_BY_CELL = ("auto", "histogram", "local", "pooled")  # they can cover each class or group
_Alpha = Annotated[float, Field(ge=1e-6, le=0.999)]
_Level = Annotated[float, Field(ge=0.001, le=1 - 1e-6)]


class Privacy(Value):
    """What a run may cost each site, and how answers are summed.

    `aggregation` left out means secure, wherever there are enough sites to share the noise.
    """

    epsilon: Annotated[float, Field(ge=1e-3, allow_inf_nan=True)] = 1.0
    delta: Annotated[float, Field(ge=1e-30, lt=1)] = 1e-6
    aggregation: Aggregation | None = None
    colluders: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1

    @model_validator(mode="after")
    def _meaningful(self) -> Self:
        if 1e6 < self.epsilon < float("inf"):
            raise ValueError("epsilon may be at most 1e6, or inf for no noise")
        return self

    def for_config(self) -> dict[str, Any]:
        """Return the cost, and whatever else is not the default."""
        return self.model_dump(include={"epsilon", "delta"}) | self.model_dump(
            exclude_defaults=True
        )

    def aggregation_for(self, sites: int) -> Aggregation:
        enough = self.colluders + 2
        if self.aggregation == "secure" and sites < enough:
            raise InputError(
                f"secure aggregation with {self.colluders} colluding site(s) needs at least "
                f"{enough} sites, and there are {sites}; use plain aggregation"
            )
        return self.aggregation or ("secure" if sites >= enough else "plain")


class Settings(Privacy):
    """`rounds` counts DP-FedAvg's gradient rounds (30 by default) or the histogram's (1 or 2).

    `class_alpha` gives some classes a level of their own. `sensitivity` is the coverage of the
    class `positive`, and `specificity` that of the other one. Each implies `class_conditional`.
    `adapt` fits the model to each site; what that takes is the job's own affair.
    """

    alpha: _Alpha = 0.1
    method: Literal[
        "auto", "histogram", "dp-fedavg", "local", "pooled", "weighted", "fcp", "fedcp-qq"
    ] = "auto"
    rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] | None = None
    local_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 1
    bins: Annotated[int, Field(ge=3, le=MAX_BINS)] | None = None
    finish: bool = False
    class_conditional: bool = False
    guarantee: Literal["approximate", "high-probability"] = "approximate"
    beta: Fraction = 0.1
    class_alpha: dict[Name, _Alpha] = optional({}, max_length=MAX_CLASSES)
    period: PeriodName | None = optional(None)
    positive: Name | None = optional(None)
    sensitivity: _Level | None = optional(None)
    specificity: _Level | None = optional(None)
    adapt: bool = optional(False)

    @model_validator(mode="before")
    @classmethod
    def _by_class(cls, given: Any) -> Any:
        if isinstance(given, dict) and (given.get("class_alpha") or given.get("sensitivity")):
            return given | {"class_conditional": True}
        return given

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if (self.positive is None) != (self.sensitivity is None):
            raise ValueError("a cut-off needs both positive (the class to catch) and sensitivity")
        if self.specificity and not self.sensitivity:
            raise ValueError("specificity adds a second cut-off, so it needs sensitivity too")
        tables = ("auto", "histogram")
        for name, used, methods in (
            ("rounds", self.rounds is not None, ("dp-fedavg", "histogram")),
            ("local_steps", self.local_steps > 1, ("dp-fedavg",)),
            ("bins", self.bins is not None, tables),
            ("finish", self.finish, PRIVATE_METHODS),
            ("a cut-off", self.positive is not None, _BY_CELL),
            ("class_alpha", bool(self.class_alpha), _BY_CELL),
            ("class_conditional", self.class_conditional, _BY_CELL),
            ("a high-probability guarantee", self.guarantee != "approximate", (*tables, "local")),
        ):
            if used and self.method not in methods:
                raise ValueError(
                    f"{name} applies to the methods {', '.join(methods)}, not {self.method}"
                )
        if self.method == "histogram" and (self.rounds or 2) > 2:
            raise ValueError("the histogram method takes 1 or 2 rounds")
        return self

    def check(self, task: Task) -> None:
        """Refuse settings that do not suit the task."""
        if self.class_conditional and task.is_regression:
            what = "a cut-off" if self.positive else "class_conditional"
            raise InputError(f"{what} needs classes, and this is a regression")
        if task.case_groups and self.method not in _BY_CELL:
            raise InputError(
                f"groups apply to the methods {', '.join(_BY_CELL)}, not {self.method}"
            )
        if self.positive and task.score != "lac":
            raise InputError(f"a cut-off on the model's risk needs the score lac, not {task.score}")
        if self.specificity and len(task.classes) != 2:
            raise InputError(f"specificity needs two classes, and there are {len(task.classes)}")
        self.own_levels(task)

    def own_levels(self, task: Task) -> dict[str, float]:
        """Return the α of each class that has its own, under the task's name for that class."""
        asked = [
            (class_position(name, task.classes, "class_alpha"), alpha)
            for name, alpha in self.class_alpha.items()
        ]
        if self.positive and self.sensitivity:
            positive = class_position(self.positive, task.classes, "positive")
            asked.append((positive, round(1 - self.sensitivity, 12)))
            if self.specificity:
                asked.append((1 - positive, round(1 - self.specificity, 12)))
        levels: dict[str, float] = {}
        for position, alpha in asked:
            if levels.setdefault(task.classes[position], alpha) != alpha:
                raise InputError(f"the class {task.classes[position]!r} is given two levels")
        return levels

    def levels(self, task: Task) -> Floats:
        """Return every α that the run asks for, in order."""
        return np.union1d([self.alpha], self.alphas_for(task))

    def alphas_for(self, task: Task) -> Floats:
        """Return the α of each class, or of each bin of a regression's target."""
        levels = self.own_levels(task)
        return np.array([levels.get(name, self.alpha) for name in task.group_names])
