"""The public settings of a training run, and its public result."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..limits import MAX_ANSWER_LENGTH, MAX_LOCAL_STEPS, MAX_ROUNDS
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from ..queries import GradientSteps, GradientSum, PartQuery, Query, Split, TrainedScores
from ..queries.models import Clip, ModelQuery
from ..reports.thresholds import aim
from ..training.model import Hidden, Model, ModelKind, Problem
from ..values import Value, optional
from .base import Job
from .calibrate import calibration_asks, calibration_sends
from .choices import Choices

__all__ = ["Recipe", "TrainJob", "TrainingOutcome", "alone"]

_USUAL_HIDDEN = (32,)
_DP_SGD = {"training_rounds": 60, "training_steps": 2, "momentum": 0.9, "clip": 1.0}


class Recipe(Value):
    """How to train. What is left out is chosen from the budget and from noisy row counts.

    The settings from `training_steps` on are those of local DP-SGD, and any of them asks for it.
    """

    model: ModelKind = "logistic"
    hidden: Hidden = ()
    training_share: Annotated[float, Field(ge=0.01, le=0.99)] = 0.75
    training_rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] | None = None
    training_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] | None = None  # in each round
    sample_rate: Annotated[float, Field(ge=1e-6, le=1)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1e3)] | None = None
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = None
    clip: Clip | None = None

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if self.hidden and self.model != "mlp":
            raise ValueError(f"hidden applies to the model mlp, not {self.model}")
        return self

    @property
    def layers(self) -> tuple[int, ...]:
        """The widths of the hidden layers."""
        return self.hidden or (_USUAL_HIDDEN if self.model == "mlp" else ())

    @property
    def asks_for_dp_sgd(self) -> bool:
        given = self.training_steps, self.sample_rate, self.learning_rate, self.momentum, self.clip
        return any(setting is not None for setting in given)

    def for_dp_sgd(self) -> dict[str, Any]:
        """Return the settings, with DP-SGD's defaults for those that need no row count."""
        return self.model_dump() | _DP_SGD | self.model_dump(exclude_none=True)


class TrainingOutcome(Value):
    """Post-processing of private releases, sent to every site. With `adapt`, each refits it."""

    problem: Problem
    split: Split
    model: Model
    calibration: Outcome
    adapt: bool = optional(False)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.model.check(self.problem)
        return self


def alone(settings: Settings, method: str = "local") -> Settings:
    """Return the settings with their levels and guarantee, and no choice of protocol."""
    unset = {"rounds": None, "local_steps": 1, "bins": None, "finish": False, "adapt": False}
    return settings.model_copy(update=unset | {"method": method})


class TrainJob(Job):
    """`settings` holds the calibration's choices, and the one ε that covers the whole run."""

    agreed, outcome, flags = "problem", TrainingOutcome, ("--features",)

    name: Literal["train"] = "train"
    problem: Problem
    recipe: Recipe = Recipe()
    settings: Settings = Settings()

    @model_validator(mode="after")
    def _small_enough(self) -> Self:
        if (count := self.problem.weight_count(self.recipe.layers)) > MAX_ANSWER_LENGTH:
            raise ValueError(
                f"the model has {count:,} weights, and the limit is {MAX_ANSWER_LENGTH:,}"
            )
        return self

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if self.settings.period:
            raise ValueError("training reads all of a site's rows, so it takes no period")
        if self.settings.adapt and self.calibration != alone(self.calibration, "auto"):
            raise ValueError(
                "with adapt, each site calibrates its own model on its own rows, so method, bins "
                "and finish do not apply to training"
            )
        return self

    @property
    def calibration(self) -> Settings:
        """The settings of the calibration. Here `adapt` is about the model, and not about that."""
        return self.settings.model_copy(update={"adapt": False})

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        features = [{"name": name, "range": []} for name in choices.features or ["a feature"]]
        return {"task": choices.task(), "features": features}

    def plain_words(self) -> tuple[str, str]:
        recipe, wanted = self.recipe, aim(self.settings.model_dump(), self.problem.task)
        purpose = (
            f"Train a shared {recipe.model} model on about {recipe.training_share:.0%} of the "
        )
        leaves = (
            "This site's noisy number of training rows, noisy sums of its features and their "
            "products, noisy changes to the model's weights, and how overconfident the model is"
        )
        if self.settings.adapt:
            purpose += "rows. This site refits it, and calibrates its own model"
        else:
            purpose += "rows, and calibrate it"
            leaves += f"; then noisy {calibration_sends(self.settings)}"
        return f"{purpose} on the rest for {wanted}.", f"{leaves}."

    def covers(self, query: Query) -> bool:
        recipe = self.recipe
        if not isinstance(query, PartQuery) or query.split.share != recipe.training_share:
            return False
        if isinstance(query, ModelQuery) and (
            (query.model.network, query.model.hidden) != (recipe.model, recipe.layers)
        ):
            return False
        if isinstance(query, GradientSteps):
            return query.local_steps == recipe.for_dp_sgd()["training_steps"]
        if isinstance(query, TrainedScores):
            return not self.settings.adapt and calibration_asks(self.settings, query.query)
        return not (isinstance(query, GradientSum) and recipe.asks_for_dp_sgd)
