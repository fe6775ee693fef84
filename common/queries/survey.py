"""The questions of a survey: how large is each site, and how well does a calibrator work there?"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..conformal.layout import CALIBRATORS, CalibratorName, Layout
from ..limits import MAX_GROUPS, MAX_ROWS, MAX_ROWS_PER_PERSON, MAX_SITES
from ..values import Name, Value
from .base import UNIT, Query
from .block_vectors import BlockVectors, Scale

__all__ = [
    "OFFERED",
    "Alpha",
    "AuditTerms",
    "BlockRows",
    "Blocks",
    "Mode",
    "SurveyQuery",
    "SurveyTask",
    "Width",
]

Mode = Literal["blocks", "deployed"]
Alpha = Annotated[float, Field(ge=1e-6, le=0.999)]
Width = Annotated[float, Field(ge=1e-100, le=1e100)]
BlockRows = Annotated[int, Field(ge=30, le=MAX_ROWS)]
Blocks = Annotated[int, Field(ge=1, le=MAX_ROWS)]

OFFERED = 2**36  # an owner's "yes" in the census, far above any noise that a request may carry

_BINS = 8
_LARGEST_SHORTFALL = 0.4  # a block's coverage counts as no further than this below the target


class SurveyTask(Layout):
    """What every site's table holds. Nothing here may depend on a real site's rows.

    `groups` are the values of the `group` column for which coverage is reported.
    """

    groups: Annotated[tuple[Name, ...], Field(max_length=MAX_GROUPS)] = ()
    rows_per_person: Annotated[int, Field(ge=1, le=MAX_ROWS_PER_PERSON)] = 1

    @model_validator(mode="after")
    def _grouped(self) -> Self:
        if (self.group is None) != (not self.groups):
            raise ValueError("a group column and its list of groups go together")
        if len(set(self.groups)) != len(self.groups):
            raise ValueError("a group is named twice")
        return self


class AuditTerms(Value):
    """How the calibrators are audited. A site evaluates at most `max_blocks` blocks."""

    mode: Mode
    alpha: Alpha
    max_width: Width
    block_rows: BlockRows
    max_blocks: Blocks

    def by_row(self, calibrator: str) -> bool:
        """Whether each audited row is a block of its own, as nothing is learnt from it."""
        return self.mode == "deployed" and calibrator != "online"

    def stride(self, blocks: int) -> int:
        """Return s, such that a site with this many blocks evaluates every s-th one."""
        return -(-blocks // self.max_blocks)

    def unaudited_share(self, calibrator: str) -> float:
        """Return the share of a block's rows that fit the calibrator, or burn a tracker in."""
        if self.mode == "deployed":
            return 0.0 if self.by_row(calibrator) else 0.2
        return 0.6 if calibrator == "online" else 0.7


class SurveyQuery(Query):
    """With a `calibrator`, the sum of the blocks' vectors. `blocks` says how many each site forms.

    Without one it is the census: the number of rows, and then, for each calibrator, whether the
    owner offers it on these terms.
    """

    kind: Literal["survey"] = "survey"
    task: SurveyTask
    terms: AuditTerms
    calibrator: CalibratorName | None = None
    blocks: dict[Name, Blocks] = Field(default_factory=dict, max_length=MAX_SITES)

    @property
    def length(self) -> int:
        return 1 + len(CALIBRATORS) if self.calibrator is None else len(self.vectors.weights)

    @property
    def sensitivity(self) -> float:
        return (
            UNIT * self.task.rows_per_person if self.calibrator is None else self.vectors.diameter
        )

    @property
    def meaning(self) -> str:
        if self.calibrator is None:
            return "How many rows this site has, and which calibrators its owner offers."
        return (
            f"How well the {self.calibrator} calibrator works here: clipped and scaled figures of "
            "each block of rows, summed over the blocks."
        )

    def labels(self) -> list[str]:
        if self.calibrator is None:
            return ["rows", *(f"{name} is offered ({OFFERED:,} for yes)" for name in CALIBRATORS)]
        return self.vectors.labels(self.task.groups)

    @property
    def vectors(self) -> BlockVectors:
        """The clipping of a block's statistics. A mean of many rows needs less room than one."""
        terms, classes = self.terms, len(self.task.classes)
        target, widest = 1 - terms.alpha, terms.max_width
        by_row = terms.by_row(self.calibrator or "")
        lowest = 0.0 if by_row else max(target - _LARGEST_SHORTFALL, 0.0)
        # Class scores lie in [0, 1], which the loss treats as an interval of width 2.
        share = max(terms.alpha, 0.5 if classes else 0.25) if by_row else terms.alpha
        worst = share * (2.0 if classes else widest)
        if classes:
            edges = np.arange(1.0, min(classes, _BINS) + 1)
        else:
            edges = np.linspace(0, widest, _BINS + 1)[1:]
        return BlockVectors(
            coverage=Scale(lowest, 1.0, target),
            size=Scale(0.0, widest, widest / 3),
            loss=Scale(0.0, worst, worst / 4),
            edges=tuple(edges.tolist()),
            groups=len(self.task.groups),
            group_radius=1.0 if by_row else 0.25,
        )
