import numpy as np
import pandas as pd
import pytest
from mapie.classification import SplitConformalClassifier
from sklearn.linear_model import LogisticRegression

from fedcp.common.conformal.scores import class_scores
from fedcp.common.conformal.task import Task
from fedcp.common.errors import InputError
from fedcp.simulations import simulate
from support.populations import classifier

THREE = classifier(1.5, classes=3, rows=2000)


def alone(outputs, truth, **settings):
    return simulate({"a": (outputs, truth)}, method="local", seed=0, **settings).sites["a"]


@pytest.mark.parametrize(("score", "penalty"), [("aps", 0), ("raps", 0.05)])
def test_adaptive_scores_match_their_definition(score, penalty):
    task = Task(score=score, classes=tuple("abcde"), raps_penalty=0.05, raps_free_ranks=2)
    rows = np.random.default_rng(0).dirichlet(np.ones(5), 40)
    expected = [
        [row[row > p].sum() + penalty * max((row >= p).sum() - 2, 0) for p in row] for row in rows
    ]
    np.testing.assert_allclose(class_scores(task, rows, None), expected, atol=1e-12)


def test_lac_sets_equal_mapie():
    features, labels = np.log(THREE.outputs), THREE.truth
    model = LogisticRegression().fit(features[:300], labels[:300])
    peer = SplitConformalClassifier(model, confidence_level=0.9, prefit=True)
    theirs = peer.conformalize(features[300:799], labels[300:799]).predict_set(features[799:])[1]
    ours = alone(model.predict_proba(features[300:799]), labels[300:799])
    differing = ours.predict_set(model.predict_proba(features[799:])) != theirs[:, :, 0]
    assert differing.sum() <= 6  # MAPIE may take the next score up: about 1,201 / 500 × 2 cells


@pytest.mark.parametrize("score", ["aps", "raps"])
def test_randomised_scores_cover_at_the_level(score):
    large = classifier(1.5, classes=5, rows=40_000)
    site = alone(large.outputs[::2], large.truth[::2], score=score, randomize=True)
    found = site.evaluate(large.outputs[1::2], large.truth[1::2], seed=1)["coverage"]
    assert found == pytest.approx(0.9, abs=0.009)  # three standard errors


def test_a_certain_row_does_not_get_the_full_set():
    site = alone(THREE.outputs, THREE.truth, score="aps")
    assert site.predict_set([[1, 0, 0]]).tolist() == [[True, False, False]]


def test_a_randomised_set_may_be_empty_unless_the_top_is_kept():
    site = alone(THREE.outputs, THREE.truth, score="aps", randomize=True)
    confident = np.tile([0.99, 0.005, 0.005], (500, 1))
    assert 0.05 < 1 - site.predict_set(confident, seed=0).any(axis=1).mean() < 0.15
    assert site.predict_set(confident, seed=0, keep_top=True)[:, 0].all()


@pytest.mark.parametrize("method", ["auto", "dp-fedavg", "weighted"])
def test_a_class_absent_from_calibration_keeps_its_column(method):
    outputs, labels = THREE.outputs[THREE.truth < 2], THREE.truth[THREE.truth < 2]
    sites = {name: (outputs[i::3], labels[i::3]) for i, name in enumerate("abc")}
    site = simulate(sites, method=method, epsilon=8, seed=0).sites["a"]
    assert site.predict_set(THREE.outputs).shape == (2000, 3)
    assert site.evaluate(outputs, labels)["coverage"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (THREE.truth + 1, [1, 2, 3]),
        (THREE.truth + 1.0, [1, 2, 3]),
        (2 - THREE.truth, [2, 1, 0]),
        (np.array(["z", "NA", "007"])[THREE.truth], ["z", "NA", "007"]),
        (pd.Series(THREE.truth, index=np.arange(2000)[::-1] + 7), None),
    ],
)
def test_labels_are_matched_by_value(labels, classes):
    expected = alone(THREE.outputs, THREE.truth).threshold
    assert alone(THREE.outputs, labels, classes=classes).threshold == expected


def test_a_label_outside_the_classes_is_named():
    with pytest.raises(InputError, match=r"site 'a': row \d+ .*'3'.*classes="):
        alone(THREE.outputs, THREE.truth + 1)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(THREE.outputs, columns=["p_a", "p_b", "p_c"])
    site = alone(frame, np.array(list("abc"))[THREE.truth])
    assert (site.predict_set(frame[["p_c", "p_a", "p_b"]]) == site.predict_set(THREE.outputs)).all()
    with pytest.raises(InputError, match="do not match"):
        site.predict_set(frame.rename(columns={"p_c": "p_d"}))


@pytest.mark.parametrize("outputs", [THREE.outputs.astype(np.float32), THREE.outputs.round(2)])
def test_coarse_probabilities_are_accepted(outputs):
    expected = alone(THREE.outputs, THREE.truth).threshold
    assert alone(outputs, THREE.truth).threshold == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("value", [3.2, np.nan, -0.1])
def test_what_is_no_probability_is_refused_by_row_and_column(value):
    outputs = THREE.outputs.copy()
    outputs[17, 2] = value
    with pytest.raises(InputError, match=r"row 17 .*column 'p_2'"):
        alone(outputs, THREE.truth)


def test_crossing_quantiles_never_give_lower_above_upper():
    targets = np.random.default_rng(0).normal(size=500)
    site = alone(np.tile([-5.0, 5.0], (500, 1)), targets, score="cqr")
    assert site.threshold < -3
    intervals = site.predict_interval([[5, -5], [0.1, -0.1], [-5, 5]])
    assert (intervals[:, 0] <= intervals[:, 1]).all()
    assert intervals[0].tolist() == intervals[2].tolist()
