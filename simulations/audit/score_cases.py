"""Worst cases for the calibration queries."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np

from ...client.jobs.calibrate.dataset import ScoreDataset
from ...client.jobs.calibrate.dated import DatedDataset
from ...common.conformal.ranks import RankScale
from ...common.conformal.shapes import ErrorShape
from ...common.conformal.task import Task
from ...common.queries import (
    LabelCounts,
    PinballGradient,
    PredictionHistogram,
    ScoreHistogram,
    ShapeGradient,
)
from ...common.tables.dates import Dates
from .case import CAP, PERSON_ROWS, SITE, Case

__all__ = ["score_cases"]

_CLASSES = ("a", "b")


def score_cases() -> Iterator[Case]:
    rows, people = Task(classes=_CLASSES), Task(classes=_CLASSES, rows_per_person=CAP)
    by_row, by_person = _neighbours(rows), _neighbours(people)
    yield Case(LabelCounts(task=rows), "one row", *by_row)
    yield Case(LabelCounts(task=people), "one person", *by_person)

    table = ScoreHistogram(task=rows, edges=(0.5,), by_group=True)
    yield Case(table, "one row", *by_row)
    yield Case(table, "secure sum", *by_row, sites=4, honest=3)
    yield Case(table, "secure share, all collude", *by_row, sites=4, honest=1, all_collude=True)
    apart = ScoreHistogram(task=rows, edges=((0.2,), (0.8,)), by_group=True)
    yield Case(apart, "edges for each class", *by_row)
    residuals = Task(score="absolute", score_range=(0, 1), target_edges=(0,))
    yield Case(
        ScoreHistogram(task=residuals, edges=(0.5,), by_group=True),
        "a target far out of range",
        ScoreDataset.from_outputs(residuals, [0.0], [0.1]),
        ScoreDataset.from_outputs(residuals, [0.0, 0.0], [0.1, 1e12]),
    )

    yield Case(_pinball(rows), "one row", *by_row)
    yield Case(_pinball(people), "one person", *by_person)
    steps = _pinball(rows, local_steps=3, step_sizes=(1e-3, 1e-3), site_counts={SITE: (2, 2)})
    # With local steps, a site's own noise must meet the claim, even inside a secure sum.
    yield Case(steps, "local steps, secure share", *by_row, sites=17, honest=1)
    yield from _shape_cases()
    yield from _period_cases(people)


def _shape_cases() -> Iterator[Case]:
    """The added rows lie past the last knot, where φ is longest, and far above the prediction."""
    shape = ErrorShape(knots=(0, 1), below=(1, 1), above=(1, 2))
    for variant, cap, extra in (("one row", 1, 1), ("one person", CAP, PERSON_ROWS)):
        task = Task(score="absolute", score_range=(0, 1), rows_per_person=cap)
        rows = np.array([[0.5, 0.4]] + [[1e12, 1e300]] * extra)
        persons = np.minimum(np.arange(len(rows)), 1)
        absent = ScoreDataset.from_outputs(task, *rows[:1].T, persons=persons[:1])
        present = ScoreDataset.from_outputs(task, *rows.T, persons=persons)
        yield Case(PredictionHistogram(task=task, edges=(1,)), variant, absent, present)
        yield Case(ShapeGradient(task=task, shape=shape, tail=0.05), variant, absent, present)


def _period_cases(task: Task) -> Iterator[Case]:
    """The added person has rows in the period that is asked for, and in the ones around it."""
    days = Dates.of(
        [(date(2020, month, 1),) * 2 for month in (1, 2, 3)], np.arange(PERSON_ROWS) % 3
    )

    def held(rows: int) -> DatedDataset:
        given: dict[str, Any] = {"outputs": np.tile([1.0, 0.0], (rows, 1))}
        given |= {"truth": np.full(rows, "b"), "persons": np.arange(rows) > 2}
        dates = Dates(days.first[:rows], days.last[:rows])
        return DatedDataset(ScoreDataset.from_outputs(task, **given), given, dates, "date")

    query = ScoreHistogram(task=task, edges=((0.25, 0.5, 0.75),), period="2020-02")
    yield Case(query, "one person, in one period", held(3), held(PERSON_ROWS))


def _neighbours(task: Task) -> tuple[ScoreDataset, ScoreDataset]:
    """Four easy rows, and then also the rows of someone whom the model gets wholly wrong."""
    extra = PERSON_ROWS if task.rows_per_person > 1 else 1
    probabilities = np.array([[1.0, 0.0], [0.0, 1.0]] * 2 + [[1.0, 0.0]] * extra)
    labels = np.array(_CLASSES * 2 + ("b",) * extra)
    persons = np.minimum(np.arange(len(labels)), 4)
    absent = ScoreDataset.from_outputs(task, probabilities[:4], labels[:4], persons=persons[:4])
    return absent, ScoreDataset.from_outputs(task, probabilities, labels, persons=persons)


def _pinball(task: Task, **steps: Any) -> PinballGradient:
    """The added rows lie far above both targets, and their class has the largest weights."""
    return PinballGradient(
        task=task,
        alpha=0.1,
        scale=RankScale(knots=tuple(task.to_axis(task.bounds).tolist()), ranks=(0, 1)),
        smoothing=0.002,
        positions=(0.4, 0.6),
        weights=((0.2, 1.0), (0.5, 1.0)),
        **steps,
    )
