"""Worst cases for the survey."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...client.jobs.survey.dataset import Allowance, SurveyDataset
from ...client.local.calibrator import LocalCalibrator
from ...client.local.rows import Rows
from ...common.queries.survey import AuditTerms, Mode, SurveyQuery, SurveyTask
from .case import CAP, PERSON_ROWS, SITE, Case

__all__ = ["survey_cases"]

_OUTLIERS = 1e6 * np.arange(1, 13)


def survey_cases() -> Iterator[Case]:
    rows, people = SurveyTask(numeric=("x",)), SurveyTask(numeric=("x",), rows_per_person=CAP)
    yield _case(rows, "census, one row", None, "blocks", 0.5)
    yield _case(people, "census, one person", None, "blocks", 0.5)
    yield _case(rows, "blocks, one row", "stable", "blocks", 0.7)
    yield _case(people, "blocks, one person", "stable", "blocks", 0.2)
    yield _case(rows, "deployed, one row", "stable", "deployed", 0.1)


def _case(task: SurveyTask, variant: str, name: str | None, mode: Mode, alpha: float) -> Case:
    """Intervals are far wider than `max_width`, and an outlier is added to a very small block.

    Its place in the block follows from its content, so several are tried and the worst is kept.
    """
    terms = AuditTerms(mode=mode, alpha=alpha, max_width=1e-3, block_rows=30, max_blocks=1)
    query = SurveyQuery.checked(task=task, terms=terms, calibrator=name, blocks={SITE: 1})
    offer = Allowance(calibrators=[name] if name else [])
    if mode == "deployed":
        offer = Allowance(
            deployed=[LocalCalibrator.fit("stable", _rows(task, 60), task, alpha=alpha)]
        )
    absent, nothing = SurveyDataset(task, _rows(task, 7), offer), np.zeros(query.length, np.int64)
    before = absent.total(query, SITE, nothing)
    present = max(
        (SurveyDataset(task, _rows(task, 7, outlier), offer) for outlier in _OUTLIERS),
        key=lambda held: float(np.linalg.norm(held.total(query, SITE, nothing) - before)),
    )
    return Case(query, variant, absent, present)


def _rows(task: SurveyTask, count: int, outlier: float | None = None) -> Rows:
    people = task.rows_per_person > 1
    extra = 0 if outlier is None else PERSON_ROWS if people else 1
    steps = np.arange(count + extra)
    rows = Rows.from_arrays(np.sin(steps), np.where(steps < count, np.cos(steps), outlier or 0))
    persons = np.minimum(steps, count).astype(str).astype(object)
    return replace(rows, persons=persons) if people else rows
