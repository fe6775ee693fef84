"""To be filled."""

from typing import Literal

from .base import Query


class SurveyQuery(Query):
    kind: Literal["survey"] = "survey"
