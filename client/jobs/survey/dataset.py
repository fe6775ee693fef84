"""The rows behind survey queries, and what their owner allows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from ....common.conformal.calibrators import CALIBRATORS, EXCHANGEABLE
from ....common.conformal.rows import first_rows_of_each
from ....common.errors import InputError, RefusalError
from ....common.files.atomic import PathLike
from ....common.queries import UNIT, Query
from ....common.queries.survey import OFFERED, AuditTerms, SurveyQuery, SurveyTask
from ....common.tables import ReadOptions, Table
from ....common.validation import Ints, check_choice, check_count
from ...local.calibrator import LocalCalibrator
from ...local.reading import rows_from, warn_of_gaps
from ...local.rows import Rows
from .audits import block_vector
from .blocks import blocks_of, units_of

__all__ = ["Allowance", "SurveyDataset"]


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """The owner's terms for surveys.

    `calibrators` may be fitted in blocks. Naming "online" declares the rows a stream, in which
    positions are public and removing a row is not covered. Naming files of `fedcp local` in
    `deployed` is the opt-in to the deployed mode, which does not protect the rows that those were
    fitted on.
    """

    calibrators: Collection[str] = EXCHANGEABLE
    deployed: Sequence[PathLike | LocalCalibrator] = ()
    max_blocks: int = 1000
    max_block_rows: int = 2000

    def __post_init__(self) -> None:
        for name in self.calibrators:
            check_choice(name, "an allowed calibrator", CALIBRATORS)
        check_count(self.max_blocks, "max_blocks")
        check_count(self.max_block_rows, "max_block_rows")


class SurveyDataset:
    """Everything is checked when the site starts, so that no later request can fail on a row."""

    def __init__(self, task: SurveyTask, rows: Rows, allowed: Allowance | None = None) -> None:
        self.task, self.allowed = task, allowed or Allowance()
        self.rows = rows
        if rows.persons is not None:
            self.rows = rows.take(first_rows_of_each(rows.persons, task.rows_per_person))
        self._deployed: dict[str, LocalCalibrator] = {}
        for given in self.allowed.deployed:
            saved = given if isinstance(given, LocalCalibrator) else LocalCalibrator.load(given)
            if saved.name in self._deployed:
                raise InputError(f"two deployed calibrators are {saved.name}; name only one")
            if not _reads_alike(saved, task):
                raise InputError(
                    f"the deployed {saved.name} calibrator reads other columns or classes than "
                    "the survey declares"
                )
            if saved.fingerprint == rows.fingerprint():
                raise InputError(
                    f"the deployed {saved.name} calibrator was fitted on these same rows, which "
                    "the survey would then not protect; give it other rows to audit"
                )
            self._deployed[saved.name] = saved
        self._summed = lru_cache(maxsize=16)(self._sum)  # a void round is asked again

    @classmethod
    def from_table(
        cls,
        task: SurveyTask,
        table: Table,
        options: ReadOptions | None = None,
        allowed: Allowance | None = None,
    ) -> Self:
        """Read the columns that the task declares, as the kinds that it declares."""
        rows = rows_from(table, task, options or ReadOptions())
        warn_of_gaps(rows, table)
        return cls(task, rows, allowed)

    def check(self, query: Query) -> None:
        if not isinstance(query, SurveyQuery):
            raise RefusalError(f"this site does not serve {query.kind} queries")
        if query.task != self.task:
            raise RefusalError("the survey's columns, classes or groups differ from this site's")
        terms, allowed = query.terms, self.allowed
        if terms.max_blocks > allowed.max_blocks:
            raise RefusalError(f"the owner allows at most {allowed.max_blocks:,} blocks")
        if terms.block_rows > allowed.max_block_rows:
            raise RefusalError(
                f"the owner allows blocks of at most {allowed.max_block_rows:,} rows"
            )
        if terms.mode == "deployed" and not self._deployed:
            raise RefusalError("the owner has not opted in to the deployed mode")
        if query.calibrator is not None and not self._offers(query.calibrator, terms):
            raise RefusalError(f"the owner does not offer {query.calibrator} on these terms")

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        assert isinstance(query, SurveyQuery)
        if query.calibrator is None:
            offered = [OFFERED * self._offers(name, query.terms) for name in CALIBRATORS]
            return UNIT * np.array([len(self.rows), *offered], dtype=np.int64)
        return self._summed(query.calibrator, query.terms, query.blocks.get(site, 1)).copy()

    def _offers(self, name: str, terms: AuditTerms) -> bool:
        if terms.mode == "blocks":
            return name in self.allowed.calibrators
        return name in self._deployed and self._deployed[name].alpha == terms.alpha

    def _sum(self, name: str, terms: AuditTerms, count: int) -> Ints:
        query = SurveyQuery.checked(task=self.task, terms=terms, calibrator=name)
        deployed = self._deployed[name] if terms.mode == "deployed" else None
        # Rows are predicted one at a time: in a batch, one row could alter another's rounding.
        if terms.by_row(name):
            blocks = units_of(self.rows, count, terms)
        else:
            blocks = blocks_of(self.rows, count, terms, in_order=name == "online")
        vectors, total = query.vectors, np.zeros(query.length, dtype=np.int64)
        for block in blocks:
            total += block_vector(block, query, vectors, deployed)
        return total


def _reads_alike(saved: LocalCalibrator, task: SurveyTask) -> bool:
    wanted = task.read_by(saved.name)
    ungrouped = wanted.model_copy(update={"group": None})
    return saved.layout in (wanted, ungrouped) and saved.positive is None
