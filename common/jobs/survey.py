"""The public settings of one survey."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..conformal.layout import CalibratorName
from ..errors import InputError
from ..messages.settings import Privacy
from ..queries import Query
from ..queries.survey import (
    Alpha,
    AuditTerms,
    BlockRows,
    Blocks,
    Mode,
    SurveyQuery,
    SurveyTask,
    Width,
)
from .base import Job
from .choices import Choices

__all__ = ["SurveyJob", "SurveySettings"]

_BLOCK_ROWS = 100
_USUAL = ("stable", "band")


class SurveySettings(Privacy):
    """ε is the cost of the whole survey, which the calibrators share.

    Widths are clipped to `max_width`, which a regression must declare. For classes it is their
    number by default. `block_rows` is 100 by default, or 10 / α if that is more.
    """

    calibrators: Annotated[tuple[CalibratorName, ...], Field(min_length=1)]
    alpha: Alpha = 0.1
    mode: Mode = "blocks"
    max_width: Width | None = None
    block_rows: BlockRows | None = None
    max_blocks: Blocks = 200

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.calibrators)) != len(self.calibrators):
            raise ValueError("a calibrator is named twice")
        return self

    def terms(self, task: SurveyTask) -> AuditTerms:
        """Return what the sites are told, or refuse settings that do not suit the task."""
        for name in self.calibrators:
            task.check_serves(name)
        if self.max_width is None and not task.classes:
            raise InputError("a regression needs a public max_width, to which widths are clipped")
        return AuditTerms(
            mode=self.mode,
            alpha=self.alpha,
            max_width=self.max_width or len(task.classes),
            block_rows=self.block_rows or max(_BLOCK_ROWS, math.ceil(10 / self.alpha)),
            max_blocks=self.max_blocks,
        )


class SurveyJob(Job):
    """It leaves the sites nothing to keep."""

    flags = ("--features", "--calibrator")

    name: Literal["survey"] = "survey"
    task: SurveyTask
    settings: SurveySettings

    @classmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        return SurveyTask.checked(
            numeric=choices.features or ["a feature"],
            classes=choices.classes,
            rows_per_person=choices.scoring["rows_per_person"],
        ).model_dump(exclude_defaults=True)

    @classmethod
    def settings_from(cls, choices: Choices) -> SurveySettings:
        shared = choices.settings.model_dump(include={*Privacy.model_fields, "alpha"})
        return SurveySettings.checked(calibrators=choices.calibrators or _USUAL, **shared)

    def plain_words(self) -> tuple[str, str]:
        settings = self.settings
        leaves = (
            "This site's noisy number of rows, which calibrators it offers, and noisy sums of "
            "each one's coverage, size and loss."
        )
        if settings.mode == "deployed":
            leaves += " The rows that fitted the deployed calibrators are NOT protected."
        if "online" in settings.calibrators:
            leaves += " For online, the rows are a stream, whose positions are public."
        return (
            f"Measure how well these calibrators work: {', '.join(settings.calibrators)}.",
            leaves,
        )

    def covers(self, query: Query) -> bool:
        return (
            isinstance(query, SurveyQuery)
            and query.terms == self.settings.terms(self.task)
            and query.calibrator in (None, *self.settings.calibrators)
        )
