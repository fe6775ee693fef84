"""What every tracker promises: one answer however it is driven, and nothing lost to bad input."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from fedcp.client.calibrators import (
    AdaptiveConformal,
    ConformalPI,
    ConformalPID,
    LinearQuantileTracker,
    OnlineTracker,
    ScalarQuantileTracker,
)
from fedcp.common.errors import InputError
from fedcp.common.files.documents import to_json

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")

TRACKERS = {
    "linear": LinearQuantileTracker(order=2, learning_rate=0.01, bias=1.0),
    "decaying": LinearQuantileTracker(order=1, learning_rate=1.0, decay=0.6),
    "default": LinearQuantileTracker(),
    "batched": LinearQuantileTracker(0.2, 3, 0.1, batch_size=7, decay=0.6, bounds=(0, np.inf)),
    "scalar": ScalarQuantileTracker(learning_rate=0.1),
    "ar": ScalarQuantileTracker(scorecaster="ar", order=2, window=30),
    "aci": AdaptiveConformal(window=30),
    "pi": ConformalPI(saturation=0.1),
    "pid-theta": ConformalPID(window=30),
    "pid-ar": ConformalPID(scorecaster="ar-mean", window=30, max_score=9.0),
}
SCORES = np.random.default_rng(0).exponential(size=150).round(1)
SCORES[[0, 2, 50, 51, 149]] = np.nan
PRESENT = ~np.isnan(SCORES)


@pytest.fixture(params=TRACKERS)
def tracker(request):
    return clone(TRACKERS[request.param])


def through_json(tracker):
    return type(tracker).from_state(json.loads(to_json(tracker.get_state())))


def stream(tracker, scores):
    thresholds = []
    for score in scores:
        thresholds.append(tracker.predict())
        tracker.update(score)
    return thresholds


def test_streaming_run_and_resume_agree_to_the_bit(tracker, tmp_path):
    expected = clone(tracker).run(SCORES)
    np.testing.assert_array_equal(stream(clone(tracker), SCORES), expected)
    found = []
    for part in np.split(SCORES, [0, 1, 2, 9, 45, 51, 100]):
        tracker.save(tmp_path / "tracker.json")
        tracker = OnlineTracker.load(tmp_path / "tracker.json")
        found.extend(tracker.run(part) if len(part) % 2 else stream(tracker, part))
    np.testing.assert_array_equal(found, expected)
    assert tracker.coverage_ == pytest.approx(np.mean((expected >= SCORES)[PRESENT]))


@given(
    st.sampled_from(list(TRACKERS)),
    st.lists(st.floats(-1e100, 1e100) | st.sampled_from([np.nan, 0.0, 1.0]), max_size=60),
    st.integers(0, 60),
)
def test_any_scores_resume_exactly_and_never_give_nan(name, scores, cut):
    tracker = clone(TRACKERS[name])
    found = [*stream(tracker, scores[:cut]), *through_json(tracker).run(scores[cut:])]
    assert found == clone(tracker).run(scores).tolist()
    assert not np.isnan(found).any()


def test_a_late_decaying_rate_is_the_same_in_a_stream():
    scores = np.resize(SCORES, 2400)
    found = stream(clone(TRACKERS["decaying"]), scores)
    np.testing.assert_array_equal(found, clone(TRACKERS["decaying"]).run(scores))


def test_a_missing_score_changes_nothing(tracker):
    expected = clone(tracker).run(SCORES[PRESENT])
    np.testing.assert_array_equal(tracker.run(SCORES)[PRESENT], expected)
    before = to_json(tracker.get_state())
    assert to_json(tracker.update(None).update(np.nan).get_state()) == before


def test_the_state_does_not_grow_and_is_a_copy(tracker):
    def size(state):
        return sum(map(size, state.values())) if isinstance(state, dict) else np.size(state)

    tracker.run(SCORES)
    state, twin = tracker.get_state(), copy.deepcopy(tracker)
    expected = tracker.run(np.tile(SCORES, 5))
    assert size(tracker.get_state()) == size(state)
    for resumed in (OnlineTracker.from_state(state), twin):
        np.testing.assert_array_equal(resumed.run(np.tile(SCORES, 5)), expected)


def test_tuning_survives_saving_and_reset_but_not_clone(tracker):
    given = tracker.get_params()
    resumed = through_json(tracker.conformalize(SCORES))
    assert resumed.predict() == tracker.predict()
    assert resumed.n_steps_ == PRESENT.sum()
    np.testing.assert_array_equal(resumed.reset().run(SCORES), tracker.fit(SCORES).run(SCORES))
    assert tracker.get_params() == given
    for fresh in (clone(tracker), tracker.set_params(alpha=0.3)):
        assert not hasattr(fresh, "learning_rate_")
        assert not hasattr(fresh, "n_steps_")


def test_features_carry_from_predict_to_update_even_through_a_save():
    features = np.random.default_rng(1).normal(size=(150, 2))
    tracker, found = LinearQuantileTracker(), []
    for score, row in zip(SCORES, features, strict=True):
        found.append(tracker.predict(row))
        tracker = through_json(tracker).update(score)
    np.testing.assert_array_equal(found, LinearQuantileTracker().run(SCORES, features))
    for call in (tracker.predict, lambda: tracker.update(1.0), lambda: tracker.run([1.0], [1.0])):
        with pytest.raises(InputError, match="takes 2 features"):
            call()
    with pytest.raises(InputError, match="features holds nan"):
        tracker.predict([1.0, np.nan])
    with pytest.raises(InputError, match="takes no features"):
        ScalarQuantileTracker().run(SCORES, features)


def test_pandas_input_and_sets():
    tracker = clone(TRACKERS["scalar"])
    assert tracker.predict_interval([5.0, 7.0]).tolist() == [[4.0, 6.0], [6.0, 8.0]]
    assert tracker.predict_set([0.5, 1.0, 1.5]).tolist() == [True, True, False]
    expected = clone(tracker).run(SCORES)
    np.testing.assert_array_equal(tracker.run(pd.Series(SCORES, index=range(5, 155))), expected)
    tracker.run(np.full(1000, -3.0))
    assert tracker.predict_interval(5.0).tolist() == [[5.0, 5.0]]


@pytest.mark.parametrize("bad", [np.inf, -1e300, "high", [1.0, 2.0]])
def test_a_bad_score_is_refused_before_any_change(tracker, bad):
    before = to_json(tracker.update(1.0).get_state())
    with pytest.raises(InputError, match="score"):
        tracker.update(bad)
    with pytest.raises(InputError, match="score"):
        tracker.run([1.0, bad])
    assert to_json(tracker.get_state()) == before


@pytest.mark.parametrize(
    ("tracker", "cause"),
    [
        (LinearQuantileTracker(alpha=1), "alpha"),
        (LinearQuantileTracker(order=-1), "order"),
        (LinearQuantileTracker(learning_rate=1e200), "learning_rate"),
        (LinearQuantileTracker(bias=0), "bias"),
        (LinearQuantileTracker(decay=2), "decay"),
        (LinearQuantileTracker(batch_size=0), "batch_size"),
        (LinearQuantileTracker(radius=1, bounds=(0, 1)), "not both"),
        (LinearQuantileTracker(bounds=(1, 0)), "bounds"),
        (LinearQuantileTracker(initial_weights=[1.0]), "initial_weights"),
        (ScalarQuantileTracker(scorecaster="arima"), "scorecaster"),
        (ScalarQuantileTracker(scorecaster="ar", order=3, window=4), "window"),
        (AdaptiveConformal(max_score=np.nan), "max_score"),
        (ConformalPI(gain=-1), "gain"),
    ],
)
def test_bad_settings_are_named(tracker, cause):
    for call in (tracker.run, tracker.fit):
        with pytest.raises(InputError, match=cause):
            call(SCORES)


def test_a_callable_is_given_again_on_loading(tmp_path):
    tracker = ScalarQuantileTracker(scorecaster=np.median).conformalize(SCORES)
    tracker.save(path := tmp_path / "tracker.json")
    with pytest.raises(InputError, match=r"^the saved tracker used a callable"):
        OnlineTracker.load(path)
    with pytest.raises(InputError, match="not a LinearQuantileTracker"):
        LinearQuantileTracker.load(path)
    resumed = OnlineTracker.load(path, scorecaster=np.median)
    np.testing.assert_array_equal(resumed.run(SCORES), tracker.run(SCORES))


@pytest.mark.parametrize(
    "damage", [{"tally": [-5, 0]}, {"ranked": [1.0] * 30}, {"recent": []}, {"level": ["nan"]}]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    clone(TRACKERS["aci"]).conformalize(SCORES).save(path := tmp_path / "tracker.json")
    document = json.loads(path.read_text())
    document["stream"] |= damage
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"tracker\.json is damaged"):
        OnlineTracker.load(path)


@pytest.mark.parametrize("name", ["linear", "batched", "ar", "aci", "pid-theta"])
def test_format_1_still_opens(name, fixtures):
    resumed = OnlineTracker.load(fixtures / f"online-{name}-v1.json")
    scores = np.arange(60) * 7 % 11 / 3  # each file was saved after the first 25
    np.testing.assert_allclose(resumed.run(scores[25:]), clone(TRACKERS[name]).run(scores)[25:])
