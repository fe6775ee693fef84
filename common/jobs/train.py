"""The public settings of a training run, and its public result."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..limits import MAX_ANSWER_LENGTH, MAX_LOCAL_STEPS, MAX_ROUNDS
from ..messages.outcome import Outcome
from ..messages.settings import Settings
from ..queries import GradientSteps, PartQuery, Query, Split, TrainedScores
from ..reports.thresholds import aim
from ..training.model import Hidden, Model, ModelKind, Problem
from ..values import Value
from .base import Job
from .calibrate import calibration_asks, calibration_sends
from .choices import Choices

__all__ = ["Recipe", "TrainJob", "TrainingOutcome"]

_USUAL_HIDDEN = (32,)


class Recipe(Value):
    """How to train. What is left out is chosen from the budget and from noisy row counts."""

    model: ModelKind = "logistic"
    hidden: Hidden = ()
    training_share: Annotated[float, Field(ge=0.01, le=0.99)] = 0.75
    training_rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] = 60
    training_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 2  # in each round
    sample_rate: Annotated[float, Field(ge=1e-6, le=1)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1e3)] | None = None
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    clip: Annotated[float, Field(ge=1e-3, le=1e3)] = 1.0

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if self.hidden and self.model != "mlp":
            raise ValueError(f"hidden applies to the model mlp, not {self.model}")
        return self

    @property
    def layers(self) -> tuple[int, ...]:
        """The widths of the hidden layers."""
        return self.hidden or (_USUAL_HIDDEN if self.model == "mlp" else ())


class TrainingOutcome(Value):
    """Post-processing of private releases, sent to every site."""

    problem: Problem
    split: Split
    model: Model
    calibration: Outcome

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.model.check(self.problem)
        return self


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

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        features = [{"name": name, "range": []} for name in choices.features or ["a feature"]]
        return {"task": choices.task(), "features": features}

    def plain_words(self) -> tuple[str, str]:
        recipe, wanted = self.recipe, aim(self.settings.model_dump(), self.problem.task)
        return (
            f"Train a shared {recipe.model} model on about {recipe.training_share:.0%} of the "
            f"rows, and calibrate it on the rest for {wanted}.",
            "This site's noisy number of training rows, noisy sums of its features, noisy changes "
            f"to the model's weights, and noisy {calibration_sends(self.settings)}.",
        )

    def covers(self, query: Query) -> bool:
        recipe = self.recipe
        if not isinstance(query, PartQuery) or query.split.share != recipe.training_share:
            return False
        if isinstance(query, GradientSteps):
            asked = query.model.network, query.model.hidden, query.local_steps
            return asked == (recipe.model, recipe.layers, recipe.training_steps)
        return not isinstance(query, TrainedScores) or calibration_asks(self.settings, query.query)
