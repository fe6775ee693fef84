"""Worst cases for the queries of a training run."""

from collections.abc import Iterator

from ...client.jobs.train.assignment import SECRET_BYTES
from ...client.jobs.train.dataset import TrainingDataset
from ...client.jobs.train.rows import FeatureRows
from ...common.conformal.task import Task
from ...common.queries import (
    FeatureMoments,
    FeatureProducts,
    GradientSteps,
    GradientSum,
    Overconfidence,
    RowCount,
    ScoreHistogram,
    Split,
    TrainedScores,
)
from ...common.tables import ReadOptions, as_table
from ...common.training.features import Feature, Scaling
from ...common.training.model import Model, Problem
from .case import CAP, PERSON_ROWS, RUN, SITE, Case

__all__ = ["training_cases"]

# The added row must fall in the part that the query reads, whatever the site's secret is.
_TRAINING, _CALIBRATION = Split(run=RUN, share=1 - 1e-12), Split(run=RUN, share=1e-12)
# It is sure that x > 0 means b. So the other rows have no gradient, which would hide the added one.
_MODEL = Model(
    network="logistic", scaling=Scaling(means=(0,), deviations=(1,)), weights=(-30, 30, 0, 0)
)
_NARROW = Scaling(means=(0,), deviations=(0.1,))  # every row is then longer than the radius


def training_cases() -> Iterator[Case]:
    rows, people = _problem(1), _problem(CAP)
    by_row, by_person = _neighbours(rows), _neighbours(people)
    yield Case(RowCount(problem=people, split=_TRAINING), "one person", *by_person)
    yield Case(FeatureMoments(problem=rows, split=_TRAINING), "a value far out of range", *by_row)
    yield Case(FeatureMoments(problem=people, split=_TRAINING), "one person", *by_person)
    yield Case(
        _steps(rows, rate=1, steps=2), "local steps, secure share", *by_row, sites=17, honest=1
    )
    yield Case(_steps(people, rate=0.5, steps=1), "sampled, one person", *by_person)
    products = FeatureProducts(problem=people, split=_TRAINING, scaling=_NARROW)
    yield Case(products, "one person", *by_person)
    summed = GradientSum(problem=rows, split=_TRAINING, model=_MODEL, whitening=(9, 0), clip=0.01)
    yield Case(summed, "whitened, secure sum", *by_row, sites=3, honest=2)
    summed = GradientSum(problem=people, split=_TRAINING, model=_MODEL, clip=0.01)
    yield Case(summed, "one person", *by_person)
    # The whitening makes the model sure at every temperature, and wrong about the added rows.
    sure = Overconfidence(problem=people, split=_TRAINING, model=_MODEL, whitening=(1000, 0))
    yield Case(sure, "one person", *by_person)
    scores = TrainedScores(
        problem=people,
        split=_CALIBRATION,
        model=_MODEL,
        query=ScoreHistogram(task=people.task, edges=(0.5,)),
    )
    yield Case(scores, "one person", *by_person)


def _problem(cap: int) -> Problem:
    task = Task(classes=("a", "b"), rows_per_person=cap)
    return Problem(task=task, features=(Feature(name="x", range=(-1, 1)),))


def _neighbours(problem: Problem) -> tuple[TrainingDataset, TrainingDataset]:
    people = problem.task.rows_per_person > 1

    def dataset(extra: int) -> TrainingDataset:
        table = as_table(
            {
                "x": [-1.0, 1.0] + [1e6] * extra,
                "label": ["a", "b"] + ["a"] * extra,
                "person": ["first", "second"] + ["added"] * extra,
            }
        )
        options = ReadOptions(person="person" if people else None)
        rows = FeatureRows.from_table(table, problem, options)
        return TrainingDataset(problem, rows, bytes(SECRET_BYTES))

    return dataset(0), dataset(PERSON_ROWS if people else 1)


def _steps(problem: Problem, *, rate: float, steps: int) -> GradientSteps:
    return GradientSteps(
        problem=problem,
        split=_TRAINING,
        model=_MODEL,
        rate=rate,
        clip=0.01,
        local_steps=steps,
        step_sizes={SITE: 0.01},
    )
