"""scikit-learn's conventions, over every public estimator."""

import inspect
import pickle
import re

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from fedcp.client import calibrators
from fedcp.client.calibrators import CentredLogRatio, HuberRidge, OnlineTracker
from fedcp.client.local import LocalCalibrator

PUBLIC = [getattr(calibrators, name) for name in calibrators.__all__]
ESTIMATORS = [
    item
    for item in PUBLIC
    if isinstance(item, type) and issubclass(item, BaseEstimator) and item is not OnlineTracker
]
DOCUMENTED = [
    item
    for item in (*PUBLIC, LocalCalibrator)
    if not item.__name__.endswith(("Warning", "StableLearner"))
]
SETTINGS = {
    "random_state": 0,
    "n_splits": 3,
    "grid": 10,
    "epochs": 2,
    "n_bags": 5,
    "output_range": (0, 2),
}
USES = (
    "predict_interval",
    "predict_set",
    "predict",
    "cutoffs",
    "quantiles",
    "coverage_gap",
    "embed",
    "variance",
    "transform",
    "sensitivity",
    "influence",
    "get_state",
)

X = np.random.default_rng(0).uniform(0.1, 0.5, (40, 3))
Y = X[:, 0] + np.random.default_rng(1).uniform(0, 1, 40)
ARGUMENTS = {"X": X[:2], "y": Y[:2], "predictions": Y[:2], "class_scores": X[:2]}

every_estimator = pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")


def build(kind):
    names = inspect.signature(kind).parameters
    settings = {name: value for name, value in SETTINGS.items() if name in names}
    return kind(**settings, **({"learner": HuberRidge()} if "learner" in names else {}))


def fit(model):
    arrays = (Y,) if isinstance(model, OnlineTracker) else (X, Y)
    assert model.fit(*arrays) is model
    if hasattr(model, "conformalize"):
        assert model.conformalize(*arrays) is model
    return model


def call(method):
    parameters = inspect.signature(method).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    return method(*(ARGUMENTS[name] for name in needed))


def answer(model):
    return call(next(getattr(model, name) for name in USES if hasattr(model, name)))


def settings(model):
    return {name: repr(value) for name, value in model.get_params().items()}


def public_state(model):
    return {name for name in vars(model) if not name.startswith("_")}


def test_every_public_class_that_fits_is_checked():
    fitting = {item for item in PUBLIC if isinstance(item, type) and hasattr(item, "fit")}
    assert fitting - set(ESTIMATORS) == {OnlineTracker, calibrators.StableLearner}
    assert all(item.__doc__ for item in PUBLIC)


@pytest.mark.parametrize("item", DOCUMENTED, ids=lambda item: item.__name__)
def test_each_parameter_is_documented_with_an_example(item):
    methods = [method for name, method in inspect.getmembers(item, callable) if name[0] != "_"]
    ours = [
        part for part in (item, *methods) if getattr(part, "__module__", "").startswith("fedcp")
    ]
    for part in ours:
        text = inspect.getdoc(part)
        named = ", ".join(re.findall(r"^\**(\w[\w, ]*) : ", text, re.M)).split(", ")
        wanted = set(inspect.signature(part).parameters) - {"self"}
        assert wanted <= set(named) and "Examples\n--------\n>>> " in text, part


@every_estimator
def test_constructors_only_store(kind):
    given = {name: object() for name in inspect.signature(kind).parameters}
    model = kind(**given)
    assert vars(model) == given == model.get_params()
    changed = {name: object() for name in given}
    assert model.set_params(**changed).get_params() == changed


@every_estimator
def test_fitting_keeps_settings_and_inputs_and_names_its_results(kind):
    model, arrays = build(kind), (X.copy(), Y.copy())
    before, stored = settings(model), public_state(model)
    added = public_state(fit(model)) - stored
    assert added and all(name.endswith("_") for name in added), added
    assert settings(model) == before
    np.testing.assert_equal((X, Y), arrays)
    if hasattr(model, "learner"):
        assert vars(model.learner) == vars(HuberRidge())


@every_estimator
def test_clones_are_unfitted_and_copies_agree(kind):
    model = fit(build(kind))
    twin = clone(model)
    assert settings(twin) == settings(model) and vars(twin).keys() == vars(build(kind)).keys()
    sent = pickle.loads(pickle.dumps(model))  # as joblib sends it to a worker
    expected = answer(model)
    for other in (sent, fit(twin), fit(model)):
        np.testing.assert_array_equal(answer(other), expected)


@every_estimator
def test_use_before_fitting_says_what_to_call(kind):
    model = build(kind)
    if isinstance(model, OnlineTracker):  # a tracker starts at its first use
        with pytest.raises(NotFittedError, match="call fit"):
            _ = model.coverage_
    elif kind is CentredLogRatio:  # it learns nothing
        np.testing.assert_array_equal(answer(model), answer(fit(build(kind))))
    else:
        methods = [getattr(model, name) for name in USES if hasattr(model, name)]
        assert methods
        for method in methods:
            with pytest.raises(NotFittedError, match=r"(?i)call '?(fit|conformalize)"):
                call(method)
