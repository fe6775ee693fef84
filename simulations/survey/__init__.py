"""A survey of the local calibrators, with every site on one machine."""

from .planning import plan_survey
from .running import survey

__all__ = ["plan_survey", "survey"]
