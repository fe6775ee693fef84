"""Columns that had names in fitting are matched by name, also after saving."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fedcp.client import calibrators
from fedcp.client.calibrators import HuberRidge, LinearQuantileTracker, OnlineTracker
from fedcp.common.errors import InputError
from fedcp.common.files.documents import to_json

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(0.1, 1, (60, 3)) * [1, 2, 3], columns=["a", "b", "c"])
Y = (3 * FRAME.a * RNG.uniform(0.5, 1.5, 60)).to_numpy()
LEARNER = {"learner": HuberRidge(0.1)}
USES = {
    "BoundedBagging": ({"output_range": (0, 5), "n_bags": 3}, "predict"),
    "CentredLogRatio": ({}, "transform"),
    "FullConformal": (LEARNER | {"grid": 20}, "predict_interval"),
    "HuberNetwork": ({"epochs": 1}, "predict"),
    "HuberRidge": ({}, "predict"),
    "HuberSGD": ({}, "predict"),
    "KernelConditional": ({"gamma": 1.0, "lam": 1.0}, "cutoffs"),
    "KernelHuberRidge": ({}, "predict"),
    "MultiSplitConformal": (LEARNER | {"n_splits": 2, "alpha": 0.4}, "predict_interval"),
    "PredictionBand": ({"gamma": 1.0, "max_rank": 8}, "predict_interval"),
    "RandomlyLocalized": ({"alpha": 0.4}, "cutoffs"),
    "SplitConformal": (LEARNER, "predict_interval"),
    "StableConformal": ({}, "predict_interval"),
    "TopicProportions": ({"n_components": 2}, "transform"),
}


def reopened(model):
    return model.from_state(json.loads(to_json(model.get_state())))


@pytest.mark.parametrize("name", USES)
def test_reordered_columns_give_the_same_answer(name):
    settings, method = USES[name]
    model, new = getattr(calibrators, name)(**settings).fit(FRAME, Y), FRAME[:3]
    if hasattr(model, "conformalize"):
        model.conformalize(FRAME, Y)
    expected = getattr(model, method)(new.to_numpy())
    for copy in [model, reopened(model)] if hasattr(model, "get_state") else [model]:
        use = getattr(copy, method)
        np.testing.assert_array_equal(use(new[["c", "a", "b"]].assign(other="x")), expected)
        with pytest.raises(InputError, match="lacks the column 'b'"):
            use(new.rename(columns={"b": "z"}))


def test_labels_that_are_numbers_or_repeat_and_other_kinds_of_frame():
    expected = HuberRidge().fit(FRAME, Y).predict(FRAME)
    for labels in ([2019, 2020, "total"], [0, 1, 2]):
        frame = FRAME.set_axis(labels, axis=1)
        assert (HuberRidge().fit(frame, Y).predict(frame.iloc[:, ::-1]) == expected).all()
    unnamed = pd.DataFrame(FRAME.to_numpy())
    assert (HuberRidge().fit(FRAME, Y).predict(unnamed) == expected).all()
    assert (HuberRidge().fit(unnamed, Y).predict(FRAME) == expected).all()
    model = HuberRidge().fit(pa.table(FRAME), Y)
    assert (model.predict(pa.table(FRAME[["c", "a", "b"]])) == expected).all()
    twice = FRAME.set_axis(["a", "a", "c"], axis=1)
    with pytest.raises(InputError, match="'a' repeats"):
        HuberRidge().fit(twice, Y).predict(twice.iloc[:, ::-1])
    assert not hasattr(model.fit(FRAME.to_numpy(), Y), "feature_names_in_")


def test_names_first_seen_in_conformalize_are_kept():
    for model, method in [
        (calibrators.KernelConditional(gamma=1.0, lam=1.0), "cutoffs"),
        (calibrators.PredictionBand(gamma=1.0, max_rank=8), "predict_interval"),
    ]:
        use = getattr(model.fit(FRAME.to_numpy(), Y).conformalize(FRAME, Y), method)
        np.testing.assert_array_equal(use(FRAME[["c", "a", "b"]]), use(FRAME))


@pytest.mark.parametrize("start", ["run", "conformalize"])
def test_a_trackers_features_are_matched_by_name(start):
    tracker, turned = LinearQuantileTracker(), FRAME[["c", "a", "b"]]
    getattr(tracker, start)(Y, FRAME)
    expected = reopened(tracker).run(Y, FRAME.to_numpy())
    np.testing.assert_array_equal(reopened(tracker).run(Y, turned), expected)
    assert tracker.predict(turned[:1]) == tracker.predict(turned.iloc[0]) == expected[0]
    assert tracker.update(Y[0], turned.iloc[0]).predict(turned.iloc[1]) == expected[1]
    with pytest.raises(InputError, match="features lacks the column 'b'"):
        tracker.run(Y, FRAME.rename(columns={"b": "z"}))


def test_only_a_tracker_with_names_is_saved_as_format_2(fixtures, tmp_path):
    scores = np.arange(60) * 7 % 11 / 3  # the file was saved after the first 25
    features = pd.DataFrame({"hour": np.arange(60) % 24, "rain": np.arange(60) % 2})
    resumed = OnlineTracker.load(fixtures / "online-named-v2.json")
    found = resumed.run(scores[25:], features[["rain", "hour"]][25:])
    unnamed = LinearQuantileTracker()
    np.testing.assert_allclose(found, unnamed.run(scores, features.to_numpy())[25:])
    for version, tracker in enumerate([unnamed, resumed], 1):
        tracker.save(path := tmp_path / "tracker.json")
        assert json.loads(path.read_text())["format_version"] == version
    with pytest.raises(InputError, match="feature_names must hold 2"):
        OnlineTracker.from_state(resumed.get_state() | {"feature_names": ["hour"]})
