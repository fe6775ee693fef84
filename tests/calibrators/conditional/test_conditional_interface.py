"""Intervals, sets, reports of coverage, saved state and bad input."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import StandardScaler

from fedcp.client.calibrators import (
    KernelConditional,
    coverage_by_group,
    coverage_by_region,
    group_indicators,
)
from fedcp.common.errors import InputError
from fedcp.common.files.documents import to_json
from support.conditional import draw

POINTS, SCORES = draw(100)
NEW = draw(6, 1)[0]


@pytest.fixture
def model():
    return KernelConditional(gamma=1.0, lam=2.0, random_state=0).conformalize(POINTS, SCORES)


def test_intervals_and_sets_hold_what_scores_within_the_cutoff(model):
    cutoffs, centres, scale = model.cutoffs(NEW), np.arange(6.0), np.arange(1.0, 7)
    expected = centres[:, None] + np.outer(cutoffs * scale, [-1, 1])
    np.testing.assert_allclose(model.predict_interval(NEW, centres, scale=scale), expected)
    bands = model.predict_interval(NEW, np.column_stack([centres, centres + 1]))
    np.testing.assert_allclose(bands, np.column_stack([centres - cutoffs, centres + 1 + cutoffs]))
    sets = model.predict_set(NEW, cutoffs[:, None] + [-1, 0, 1e-9])
    assert sets.tolist() == [[True, True, False]] * 6


def test_an_empty_interval_is_its_midpoint(model):
    model.conformalize(POINTS, SCORES - 50)
    assert model.predict_interval(NEW[:1], [[1, 3]]).tolist() == [[2, 2]]


def test_draws_repeat_for_a_batch_and_differ_between_rows(model):
    same = NEW[[0] * 50]
    cutoffs = model.cutoffs(same)
    assert (cutoffs == model.cutoffs(same)).all() and len(set(cutoffs)) == 50
    assert (cutoffs <= model.set_params(randomize=False).cutoffs(same)).all()
    assert model.cutoffs(NEW[:0]).shape == (0,)


def test_data_frames_are_matched_by_column_name(model):
    table = pd.DataFrame(POINTS, columns=["a", "b"])
    linear = pd.DataFrame({"all": 1.0, "right": table.a > 0})
    model.conformalize(table, SCORES, features=linear)
    expected = model.cutoffs(POINTS, features=linear.to_numpy())
    shuffled = model.cutoffs(table[["b", "a"]], features=linear[["right", "all"]])
    np.testing.assert_array_equal(shuffled, expected)
    with pytest.raises(InputError, match="X lacks the column 'b'"):
        model.cutoffs(table[["a"]], features=linear)
    with pytest.raises(InputError, match="features are missing"):
        model.cutoffs(table)


def test_later_changes_to_the_callers_arrays_have_no_effect(model):
    points, scores = POINTS.copy(), SCORES.copy()
    expected = model.conformalize(points, scores).cutoffs(NEW)
    points[:], scores[:] = 0, 0
    np.testing.assert_array_equal(model.cutoffs(NEW), expected)
    assert (KernelConditional.from_state(model.get_state()).cutoffs(NEW) == expected).all()


def test_fitting_again_forgets_the_calibration(model):
    model.fit(POINTS)
    for use in (lambda: model.cutoffs(NEW), model.get_state):
        with pytest.raises(NotFittedError, match="conformalize"):
            use()


def test_coverage_is_counted_by_group_and_by_region():
    cells = coverage_by_group([1, 0, 1, 1, 0], ["b", "b", "a", np.nan, None])
    assert cells == {"b": (2, 0.5, 0.125**0.5), "a": (1, 1, 0), None: (2, 0.5, 0.125**0.5)}
    regions = coverage_by_region([1, 1, 0, 1], [0, 2, 100, 102], regions=2)
    assert {centre: cell.coverage for centre, cell in regions.items()} == {(1,): 1, (101,): 0.5}
    with pytest.raises(InputError, match="True or False"):
        coverage_by_group([0.5], ["a"])


@pytest.mark.parametrize("embedding", ["identity", "pca", "plsi", "clr", "plsi_clr"])
def test_a_state_gives_the_same_cutoffs_after_json(embedding):
    rng = np.random.default_rng(0)
    X, features = rng.poisson(9, (100, 5)), group_indicators(rng.integers(2, size=100), [0, 1])
    model = KernelConditional(embedding=embedding, kernel="matern", random_state=rng)
    model.conformalize(X, SCORES, features=features)
    text = to_json(model.get_state())
    reopened = KernelConditional.from_state(json.loads(text))
    assert (reopened.cutoffs(X, features=features) == model.cutoffs(X, features=features)).all()
    assert to_json(reopened.get_state()) == text


def test_the_first_format_still_opens(fixtures):
    saved = json.loads((fixtures / "conditional_state_v1.json").read_text())
    model = KernelConditional.from_state(saved["state"])
    cutoffs = model.cutoffs(saved["X"], features=saved["features"], uniforms=saved["uniforms"])
    np.testing.assert_allclose(cutoffs, saved["cutoffs"], rtol=0, atol=1e-7)


def test_a_damaged_state_is_refused(model):
    state = json.loads(to_json(model.get_state()))
    damaged = [{key: value for key, value in state.items() if key != gone} for gone in state]
    changes = {"scores": [1], "lam": -1, "kernel": {"name": "linear"}, "embedding": 3, "widths": []}
    for bad in [*damaged, *(state | {key: value} for key, value in changes.items()), None, []]:
        with pytest.raises(InputError, match="cannot restore"):
            KernelConditional.from_state(bad)
    with pytest.raises(InputError, match="upgrade fedcp"):
        KernelConditional.from_state(state | {"format_version": 2})


def test_a_users_transformer_is_not_saved(model):
    model.set_params(embedding=StandardScaler()).conformalize(POINTS, SCORES)
    with pytest.raises(InputError, match="StandardScaler cannot be saved"):
        model.get_state()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 1),
        ("kernel", "linear"),
        ("gamma", []),
        ("gamma", [1, -1]),
        ("gamma", "auto"),
        ("lam", 0),
        ("lam", np.inf),
        ("nu", 2),
        ("randomize", "no"),
        ("embedding", "umap"),
        ("embedding", 3),
        ("criterion", "aic"),
        ("folds", 1),
        ("tuning_fraction", 1),
        ("random_state", -1),
        ("n_jobs", 0),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        KernelConditional(**{name: value}).conformalize(POINTS, SCORES)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: m.conformalize(POINTS, SCORES[1:]), "scores has 99 rows"),
        (lambda m: m.conformalize(POINTS, SCORES * np.inf), "scores holds inf at row 0"),
        (lambda m: m.conformalize(POINTS * np.nan, SCORES), "X holds nan at row 0"),
        (lambda m: m.conformalize(POINTS * 1e200, SCORES), "rescale"),
        (lambda m: m.conformalize(3, [1]), "one row a case"),
        (lambda m: m.conformalize(POINTS, SCORES, features=["a"] * 100), "features must hold"),
        (lambda m: m.cutoffs(NEW[:, 0]), "X has 1 columns where 2"),
        (lambda m: m.cutoffs(NEW, features=np.ones(6)), "conformalize was given none"),
        (lambda m: m.cutoffs(NEW, uniforms=[2] * 6), "uniforms must lie"),
        (lambda m: m.predict_interval(NEW, np.ones((6, 3))), "1 or 2 columns"),
        (lambda m: m.predict_interval(NEW, np.ones(6), scale=np.zeros(6)), "scale is not above"),
        (lambda m: m.predict_set(NEW, np.ones((5, 3))), "class_scores has 5 rows"),
    ],
)
def test_bad_rows_are_named_and_lose_nothing(model, use, message):
    before = model.cutoffs(NEW)
    with pytest.raises(InputError, match=message):
        use(model)
    np.testing.assert_array_equal(model.cutoffs(NEW), before)
