"""The closed set of questions that a site will answer."""

from typing import Annotated

from pydantic import Field

from .base import UNIT, Query, ScoreQuery
from .counts import LabelCounts, ScoreHistogram
from .pinball import PinballGradient
from .survey import SurveyQuery
from .training import FeatureMoments, GradientSteps, PartQuery, RowCount, Split, TrainedScores

__all__ = [
    "UNIT",
    "AnyQuery",
    "FeatureMoments",
    "GradientSteps",
    "LabelCounts",
    "PartQuery",
    "PinballGradient",
    "Query",
    "RowCount",
    "ScoreHistogram",
    "ScoreQuery",
    "Split",
    "SurveyQuery",
    "TrainedScores",
]

AnyQuery = Annotated[
    LabelCounts
    | ScoreHistogram
    | PinballGradient
    | SurveyQuery
    | RowCount
    | FeatureMoments
    | GradientSteps
    | TrainedScores,
    Field(discriminator="kind"),
]
