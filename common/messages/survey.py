"""The public settings of one survey."""

import math
from typing import Annotated, Self

from pydantic import Field, ValidationError, model_validator

from ..conformal.layout import CalibratorName
from ..queries.survey import Mode, SurveyTask, Terms
from ..values import explain
from .settings import Privacy

__all__ = ["SurveySettings"]

_BLOCK_ROWS = 100


class SurveySettings(Privacy):
    """ε is the cost of the whole survey, which the calibrators share.

    Widths are clipped to `max_width`, which a regression must declare. For classes it is their
    number by default. `block_rows` is 100 by default, or 10 / α if that is more.
    """

    task: SurveyTask
    calibrators: Annotated[tuple[CalibratorName, ...], Field(min_length=1)]
    alpha: Annotated[float, Field(ge=1e-6, le=0.999)] = 0.1
    mode: Mode = "blocks"
    max_width: float | None = None
    block_rows: int | None = None
    max_blocks: int = 200

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.calibrators)) != len(self.calibrators):
            raise ValueError("a calibrator is named twice")
        for name in self.calibrators:
            self.task.check_serves(name)
        if self.max_width is None and not self.task.classes:
            raise ValueError("a regression needs a public max_width, to which widths are clipped")
        try:
            self.terms()
        except ValidationError as error:
            raise ValueError(explain(error)) from None
        return self

    def terms(self) -> Terms:
        """Return what the sites are told, with the defaults filled in."""
        suited = max(_BLOCK_ROWS, math.ceil(10 / self.alpha))
        return Terms(
            mode=self.mode,
            alpha=self.alpha,
            max_width=len(self.task.classes) if self.max_width is None else self.max_width,
            block_rows=suited if self.block_rows is None else self.block_rows,
            max_blocks=self.max_blocks,
        )
