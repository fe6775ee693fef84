"""Saving a fitted calibrator as JSON, and opening what earlier releases saved."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from fedcp.client.calibrators.stable import (
    BoundedBagging,
    HuberNetwork,
    HuberRidge,
    HuberSGD,
    KernelHuberRidge,
    StableConformal,
)
from fedcp.common.errors import InputError
from fedcp.common.files.documents import open_document, to_json

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")

RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(30, 2)), RNG.normal(size=(2, 2))
Y = 10 + X[:, 0] + RNG.normal(size=30)


def saved(model):
    return json.loads(to_json(model.get_state()))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("method", ["leave_one_out", "replace_one"])
@pytest.mark.parametrize(
    "learner",
    [
        None,
        HuberRidge(fit_intercept=False),
        KernelHuberRidge(kernel="polynomial", bound="tight"),
        HuberSGD(random_state=np.random.RandomState(0)),
        HuberNetwork((2,), epochs=1, bound="proved", random_state=0),
    ],
)
def test_round_trip_is_identical(learner, method, standardize):
    model = StableConformal(learner, 0.2, method=method, standardize=standardize).fit(X, Y)
    for state in (model.get_state(), saved(model)):
        back = StableConformal.from_state(state)
        assert (back.predict_interval(T) == model.predict_interval(T)).all()
        assert (back.screen(T, 10).p_values == model.screen(T, 10).p_values).all()
        assert saved(back) == saved(model)
    assert type(clone(back).fit(X, Y).learner_) is type(model.learner_)


def test_column_names_and_infinite_bounds_survive():
    model = StableConformal(HuberRidge(), 0.5).fit(pd.DataFrame(X[:1], columns=["a", "b"]), Y[:1])
    back = StableConformal.from_state(saved(model))
    assert back.feature_names_in_.tolist() == ["a", "b"]
    assert (back.predict_interval(T) == [-np.inf, np.inf]).all()


def test_other_learners_are_refused():
    model = StableConformal(BoundedBagging(output_range=(0, 20), n_bags=2)).fit(X, Y)
    with pytest.raises(InputError, match=r"BoundedBagging cannot be saved.*HuberRidge"):
        model.get_state()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.pop("targets"), "lacks 'targets'"),
        (lambda state: state["fitted"].pop(), "fitted has 29 rows"),
        (lambda state: state.update(format_version=2), "upgrade"),
        (lambda state: state.update(settings=[]), "not usable"),
        (lambda state: state["learner"].update(name="Lasso"), "unknown"),
        (lambda state: state["learner"]["settings"].update(lam=-1), "lam"),
        (lambda state: state["learner"]["fitted"].update(weight_norm_="nan"), "weight_norm_"),
        (lambda state: state["scaling"].update(deviations=[0, 1]), "deviation"),
    ],
)
def test_damage_is_named(damage, message):
    state = saved(StableConformal().fit(X, Y))
    damage(state)
    with pytest.raises(InputError, match=message):
        StableConformal.from_state(state)


def test_version_1_opens(fixtures):
    with open_document(fixtures / "stable_states_v1.json", "stable-states") as document:
        assert len(document["cases"]) == 4
    for case in document["cases"]:
        intervals = StableConformal.from_state(case["state"]).predict_interval(document["rows"])
        assert intervals == pytest.approx(np.array(case["intervals"]), rel=1e-9)
