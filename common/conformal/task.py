"""The public description of a calibration problem, which every site and the server share."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..limits import MAX_BINS, MAX_CLASSES, MAX_GROUPS, MAX_ROWS_PER_PERSON
from ..validation import Floats, check_choice
from ..values import Name, Value, optional
from .inputs import class_position

__all__ = ["RANKED_SCORES", "REGRESSION_SCORES", "SCORE_KINDS", "Task", "increasing"]

# What each score is computed from. The first score of each kind is its default.
SCORE_KINDS = {
    "lac": "probabilities",
    "aps": "probabilities",
    "raps": "probabilities",
    "absolute": "prediction",
    "cqr": "bounds",
}
REGRESSION_SCORES = tuple(score for score, kind in SCORE_KINDS.items() if kind != "probabilities")
RANKED_SCORES = ("aps", "raps")  # only these can be randomised

_End = Annotated[float, Field(allow_inf_nan=True)]
_Share = Annotated[float, Field(ge=1e-12, le=1e15)]
_FINEST = 1e-12  # of a bounded score's range: differences below it are not told apart
_FINEST_RESIDUAL = 1e-5  # likewise for a regression score


def increasing(values: Sequence[float]) -> bool:
    """Return whether each value is above the one before."""
    return all(a < b for a, b in pairwise(values))


class Task(Value):
    """What is calibrated. Nothing here may depend on a real site's rows.

    Rows fall into *groups*, between which the mix may shift: the classes, or for regression the
    bins of the target that `target_edges` cuts. `case_groups` are kinds of case, known at
    prediction, such as the sexes. Each is calibrated apart, so a table has `cells`: a row for
    each of them and each group.

    `training_mix` is the share, or the count, of each class among the rows that fitted the model.
    `target_bounds` are the least and the most that a target can be.
    """

    score: str = "lac"
    classes: Annotated[tuple[Name, ...], Field(max_length=MAX_CLASSES)] = ()
    randomize: bool = False
    raps_penalty: Annotated[float, Field(ge=0, le=100)] = 0.01
    raps_free_ranks: Annotated[int, Field(ge=0, le=MAX_CLASSES)] = 2
    score_range: tuple[float, float] | None = None
    target_edges: Annotated[tuple[float, ...], Field(max_length=MAX_BINS)] = ()
    rows_per_person: Annotated[int, Field(ge=1, le=MAX_ROWS_PER_PERSON)] = 1
    case_groups: tuple[Name, ...] = optional((), max_length=MAX_GROUPS)
    training_mix: tuple[_Share, ...] = optional((), max_length=MAX_CLASSES)
    target_bounds: tuple[_End, _End] | None = optional(None)

    @model_validator(mode="before")
    @classmethod
    def _mix_in_class_order(cls, given: Any) -> Any:
        mix = given.get("training_mix") if isinstance(given, dict) else None
        if not isinstance(mix, str | Mapping):
            return given
        classes = [str(name) for name in given.get("classes", ())]
        if not classes:
            raise ValueError("training_mix applies to classification only")
        if isinstance(mix, str):
            check_choice(mix, "training_mix, as a word,", ["uniform"])
            return given | {"training_mix": [1.0] * len(classes)}
        shares = {class_position(name, classes, "training_mix"): mix[name] for name in mix}
        if missing := [name for at, name in enumerate(classes) if at not in shares]:
            raise ValueError(f"training_mix gives no share for the class {missing[0]!r}")
        if len(shares) < len(mix):
            raise ValueError("training_mix names a class twice")
        return given | {"training_mix": [shares[at] for at in range(len(classes))]}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_choice(self.score, "score", SCORE_KINDS)
        if self.randomize and self.score not in RANKED_SCORES:
            raise ValueError(f"randomize applies to the scores aps and raps, not {self.score}")
        if len(set(self.case_groups)) != len(self.case_groups):
            raise ValueError("a group is named twice")
        if self.cells > MAX_CLASSES:
            raise ValueError(f"groups × classes may be at most {MAX_CLASSES:,}")
        if not self.is_regression:
            if len(set(self.classes)) != len(self.classes) or len(self.classes) < 2:
                raise ValueError(f"the score {self.score} needs two or more distinct classes")
            if self.score_range or self.target_edges:
                raise ValueError("score_range and target_edges apply to regression only")
        elif self.classes:
            raise ValueError(f"the score {self.score} is for regression, which has no classes")
        elif not self.score_range or not 1e-200 < self.bounds[1] - self.bounds[0] < 1e200:
            raise ValueError("regression needs a public score_range: two numbers, low then high")
        elif not increasing(self.target_edges):
            raise ValueError("target_edges must increase")
        if self.training_mix and self.is_regression:
            raise ValueError("training_mix applies to classification only")
        if len(self.training_mix) not in (0, len(self.classes)):
            raise ValueError(f"training_mix needs a share for each of {len(self.classes)} classes")
        if self.target_bounds and not self.is_regression:
            raise ValueError("bounds apply to regression only")
        if self.target_bounds and not increasing(self.target_bounds):
            raise ValueError("bounds must be two numbers, low then high")
        return self

    @property
    def is_regression(self) -> bool:
        return self.score in REGRESSION_SCORES

    @property
    def groups(self) -> int:
        return len(self.target_edges) + 1 if self.is_regression else len(self.classes)

    @property
    def cells(self) -> int:
        return max(len(self.case_groups), 1) * self.groups

    @property
    def group_names(self) -> tuple[str, ...]:
        if not self.is_regression:
            return self.classes
        edges = (-np.inf, *self.target_edges, np.inf)
        return tuple(f"{low:.4g} to {high:.4g}" for low, high in pairwise(edges))

    @property
    def cell_names(self) -> tuple[str, ...]:
        if not self.case_groups:
            return self.group_names
        return tuple(f"{kind}: {name}" for kind in self.case_groups for name in self.group_names)

    @property
    def bounds(self) -> tuple[float, float]:
        """The public range of the scores. A regression score may fall outside it."""
        if self.score_range:
            return self.score_range
        penalised = max(self.groups - self.raps_free_ranks, 0) if self.score == "raps" else 0
        return 0.0, 1 + self.raps_penalty * penalised

    def to_axis(self, scores: ArrayLike) -> Floats:
        """Stretch scores where they crowd: at a bounded score's ends, and a residual's zero."""
        low, high = self.bounds
        clipped = np.clip(np.asarray(scores, dtype=np.float64), low, high)
        if self.is_regression:
            return np.arcsinh(clipped / (_FINEST_RESIDUAL * (high - low)))
        return np.log((clipped / high + _FINEST) / (1 - clipped / high + _FINEST))

    def from_axis(self, positions: ArrayLike) -> Floats:
        """Invert `to_axis`."""
        low, high = self.bounds
        axis = np.asarray(positions, dtype=np.float64)
        if self.is_regression:
            return np.clip(np.sinh(axis) * _FINEST_RESIDUAL * (high - low), low, high)
        return high * np.clip((1 + 2 * _FINEST) / (1 + np.exp(-axis)) - _FINEST, 0, 1)
