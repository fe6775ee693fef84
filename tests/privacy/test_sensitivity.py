"""Adding one row, or one person, moves no noise-free answer by more than is charged."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcp.common.conformal.ranks import RankScale
from fedcp.common.conformal.rows import KeptRows, ScoredRows
from fedcp.common.conformal.shapes import ErrorShape
from fedcp.common.conformal.task import Task
from fedcp.common.queries import (
    UNIT,
    LabelCounts,
    PinballGradient,
    PredictionHistogram,
    ScoreHistogram,
    ShapeGradient,
)

SCORES = st.sampled_from([0.0, 0.25, 0.5, 1.0]) | st.floats(0, 1)
ROWS = st.tuples(SCORES, st.integers(0, 2))
SHARES = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)


def held(rows):
    scores, groups = np.reshape(rows, (-1, 2)).T
    return ScoredRows(scores.astype(float), groups.astype(int), 3)


@st.composite
def gradients(draw, task):
    targets = draw(st.integers(1, 4))
    knots = draw(st.sampled_from([(-28, 0, 28), (-1e-310, 1e-310, 28), (-100, -5e-324, 5e-324)]))
    return PinballGradient(
        task=task,
        alpha=draw(st.floats(0.01, 0.99)),
        scale=RankScale(knots=knots, ranks=(0, draw(st.floats(0.1, 0.9)), 1)),
        smoothing=draw(st.sampled_from([1e-6, 0.002, 0.1])),
        positions=draw(st.tuples(*[SHARES] * targets)),
        weights=draw(st.tuples(*[st.tuples(SHARES, SHARES, SHARES)] * targets)),
        local_steps=draw(st.integers(1, 3)),
        step_sizes=[draw(st.floats(0, 5))] * targets,
        site_counts={"a": (3, 0, 9)},
    )


@st.composite
def queries(draw):
    task = Task(classes=("x", "y", "z"), rows_per_person=draw(st.integers(1, 3)))
    edges = st.sets(SCORES, min_size=1, max_size=5).map(sorted)
    edges |= st.tuples(*[st.sets(SCORES, min_size=2, max_size=2).map(sorted)] * 3)  # by class
    histograms = st.builds(ScoreHistogram, task=st.just(task), edges=edges, by_group=st.booleans())
    return draw(st.just(LabelCounts(task=task)) | histograms | gradients(task))


@settings(max_examples=400)
@given(queries(), st.lists(ROWS, max_size=20), ROWS, st.integers(-3 * UNIT, 3 * UNIT))
def test_one_person_moves_each_step_by_at_most_the_sensitivity(query, rows, added, earlier):
    so_far = np.full(query.length, earlier)
    before = query.total(held(rows), "a", so_far)
    after = query.total(held(rows + [added] * query.task.rows_per_person), "a", so_far)
    assert after.dtype == np.int64
    assert after.shape == (query.length,)
    assert np.linalg.norm(after - before) <= query.sensitivity * (1 + 1e-12)


@given(gradients(Task(classes=("x", "y", "z"))), st.lists(ROWS, min_size=1, max_size=30))
def test_the_gradient_equals_its_formula(query, rows):
    scores, groups = np.transpose(rows)
    ranks = np.rint(query.scale.rank(query.task, scores) * 2**32) / 2**32
    distance = np.array(query.positions)[:, None] - ranks
    slopes = np.clip(distance / query.smoothing, query.alpha - 1, query.alpha)
    expected = (np.array(query.weights)[:, groups.astype(int)] * slopes).sum(axis=1)
    found = query.total(held(rows), "a", np.zeros(query.length, dtype=int)) / UNIT
    np.testing.assert_allclose(found, expected, atol=len(rows) / UNIT)


@given(st.lists(ROWS, max_size=30), st.booleans())
def test_each_row_is_counted_once_by_the_edges_of_its_own_class(rows, by_group):
    edges = ((0.1, 0.25), (0.5, 0.9), (0.25, 1.0))
    query = ScoreHistogram(task=Task(classes=("x", "y", "z")), edges=edges, by_group=by_group)
    expected = np.zeros((3, 3))
    for score, label in rows:
        expected[label, sum(score > edge for edge in edges[label])] += UNIT
    assert query.total(held(rows), "a", np.zeros(9, int)).tolist() == expected.ravel().tolist()
    assert query.labels()[4] == "rows of y with a score above 0.5, up to 0.9"


def test_knots_whose_slope_overflows_do_not_raise_the_sensitivity():
    query = PinballGradient(
        task=Task(classes=("x", "y", "z")),
        alpha=0.5,
        scale=RankScale(knots=(-1e-310, 1e-310), ranks=(0, 1)),
        smoothing=1e-6,
        positions=(0.5,),
        weights=((1, 1, 1),),
    )
    rows = [(score, group) for score in (0.2, 0.8) for group in range(3)]
    before, after = (query.total(held(r), "a", np.zeros(1, int)) for r in (rows, [*rows, (0.5, 0)]))
    assert np.linalg.norm(after - before) <= query.sensitivity


def test_the_gradient_sensitivity_is_reached():
    query = PinballGradient(
        task=Task(classes=("x", "y", "z")),
        alpha=0.1,
        scale=RankScale(knots=(-28, 28), ranks=(0, 1)),
        smoothing=0.01,
        positions=(0.1, 0.2),
        weights=((0.6, 0, 0), (0.8, 0.9, 0)),
    )
    moved = query.total(held([(1.0, 0)]), "a", np.zeros(2, dtype=int))
    assert np.linalg.norm(moved) == pytest.approx(query.sensitivity) == pytest.approx(0.9 * UNIT)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=30))
def test_removing_a_person_removes_at_most_the_cap_and_nobody_else(persons):
    task = Task(score="absolute", score_range=(0, 99), rows_per_person=2)
    persons, scores = np.array(persons), np.arange(len(persons))

    def kept(rows):
        predictions = np.zeros(rows.sum())
        found = ScoredRows.from_outputs(task, predictions, scores[rows], persons=persons[rows])
        return set(found.scores)

    everyone, without = kept(persons >= 0), kept(persons != persons[0])
    assert without < everyone
    assert everyone - without == set(scores[persons == persons[0]][:2])


NUMBERS = st.sampled_from([0.0, 5e-324, 1.0, 1.7e308, -1.7e308]) | st.floats(-9, 9)


@st.composite
def prediction_queries(draw):
    task = Task(score="absolute", score_range=(0, 1), rows_per_person=draw(st.integers(1, 3)))
    knots = sorted(draw(st.sets(NUMBERS, min_size=1, max_size=4)))
    if draw(st.booleans()):
        return PredictionHistogram(task=task, edges=knots)
    sides = st.tuples(*[st.sampled_from([1e-250, 0.5, 3.0, 1e250])] * len(knots))
    shape = ErrorShape(knots=knots, below=draw(sides), above=draw(sides))
    return ShapeGradient(task=task, shape=shape, tail=draw(st.floats(1e-9, 0.5)))


@settings(max_examples=150)
@given(prediction_queries(), st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=8))
def test_one_person_moves_a_query_on_predictions_by_at_most_the_sensitivity(query, rows):
    others, everyone = rows[1:], rows[1:] + rows[:1] * query.task.rows_per_person
    before, after = (
        query.total(KeptRows.of(query.task, *np.reshape(each, (-1, 2)).T))
        for each in (others, everyone)
    )
    assert (after.dtype, after.shape) == (np.int64, (query.length,))
    assert np.linalg.norm(after - before) <= query.sensitivity


def test_the_shape_gradient_equals_its_formula_and_reaches_its_sensitivity():
    task = Task(score="absolute", score_range=(0, 1))
    shape = ErrorShape(knots=(0, 4), below=(1, 1), above=(1, 16))
    query = ShapeGradient(task=task, shape=shape, tail=0.2)
    inside, beyond, far = (
        query.total(KeptRows.of(task, [prediction], [target])) / UNIT
        for prediction, target in ((1, 2.9), (1, 3.1), (9, -1e9))
    )
    assert inside == pytest.approx([0.15, 0.05, 0.15, 0.05], abs=1e-5)
    assert beyond == pytest.approx([0.15, 0.05, -0.6, -0.2], abs=1e-5)
    assert np.linalg.norm(far) == pytest.approx(query.sensitivity / UNIT, abs=1e-5)
