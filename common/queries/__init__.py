"""The closed set of questions that a site will answer."""

from typing import Annotated

from pydantic import Field

from .base import UNIT, Query, ScoreQuery
from .counts import LabelCounts, ScoreHistogram
from .models import GradientSteps, GradientSum, Overconfidence, TrainedScores
from .pinball import PinballGradient
from .shapes import PredictionHistogram, PredictionQuery, ShapeGradient
from .survey import SurveyQuery
from .training import FeatureMoments, FeatureProducts, PartQuery, RowCount, Split

__all__ = [
    "UNIT",
    "AnyQuery",
    "FeatureMoments",
    "FeatureProducts",
    "GradientSteps",
    "GradientSum",
    "LabelCounts",
    "Overconfidence",
    "PartQuery",
    "PinballGradient",
    "PredictionHistogram",
    "PredictionQuery",
    "Query",
    "RowCount",
    "ScoreHistogram",
    "ScoreQuery",
    "ShapeGradient",
    "Split",
    "SurveyQuery",
    "TrainedScores",
]

AnyQuery = Annotated[
    LabelCounts
    | ScoreHistogram
    | PinballGradient
    | PredictionHistogram
    | ShapeGradient
    | SurveyQuery
    | RowCount
    | FeatureMoments
    | FeatureProducts
    | GradientSum
    | GradientSteps
    | Overconfidence
    | TrainedScores,
    Field(discriminator="kind"),
]
