"""A survey of the local calibrators, with every site on one machine."""

from .planning import plan_survey
from .running import SurveyReport, survey

__all__ = ["SurveyReport", "plan_survey", "survey"]
