"""The closed set of questions that a site will answer."""

from typing import Annotated

from pydantic import Field

from .base import UNIT, Query, ScoreQuery
from .counts import LabelCounts, ScoreHistogram
from .pinball import PinballGradient
from .survey import SurveyQuery

__all__ = [
    "UNIT",
    "AnyQuery",
    "LabelCounts",
    "PinballGradient",
    "Query",
    "ScoreHistogram",
    "ScoreQuery",
    "SurveyQuery",
]

AnyQuery = Annotated[
    LabelCounts | ScoreHistogram | PinballGradient | SurveyQuery, Field(discriminator="kind")
]
