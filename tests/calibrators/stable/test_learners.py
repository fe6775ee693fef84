"""The fits against independent solvers, and the learners' refusals."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.tree import ExtraTreeRegressor

from fedcp.client.calibrators.stable import (
    BoundedBagging,
    HuberNetwork,
    HuberRidge,
    HuberSGD,
    KernelHuberRidge,
)
from fedcp.client.calibrators.stable.sgd import reshuffles
from fedcp.common.errors import FedcpError, InputError, SolverError


def data(rows=30, columns=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return X, X[:, 0] + rng.standard_t(2, rows)


def by_cvxpy(X, y, lam, epsilon):
    theta = cp.Variable(X.shape[1])
    loss = cp.sum(cp.huber(y - X @ theta, epsilon)) / (2 * len(y))
    cp.Problem(cp.Minimize(loss + lam / 2 * cp.sum_squares(theta))).solve(cp.CLARABEL)
    return theta.value


@pytest.mark.parametrize("shape", [(30, 3), (8, 30)])
@pytest.mark.parametrize(("lam", "epsilon"), [(200.0, 1.0), (2.0, 1.0), (0.01, 0.05)])
def test_ridge_matches_cvxpy(shape, lam, epsilon):
    X, y = data(*shape)
    model = HuberRidge(lam, epsilon, fit_intercept=False).fit(X, y)
    assert model.coef_ == pytest.approx(by_cvxpy(X, y, lam, epsilon), abs=1e-5)


@given(st.integers(0, 10**6), st.integers(-6, 2), st.integers(-3, 2))
def test_ridge_is_stationary_on_badly_scaled_tied_rows(seed, log_lam, log_epsilon):
    rng, lam, epsilon = np.random.default_rng(seed), 10.0**log_lam, 10.0**log_epsilon
    X = rng.integers(-2, 3, (60, 6)) * 10.0 ** rng.integers(-2, 3, 6)
    y = rng.integers(-3, 4, 60) * 10.0 ** rng.integers(0, 3)
    theta = HuberRidge(lam, epsilon, fit_intercept=False).fit(X, y).coef_
    gradient = lam * theta - np.clip(y - X @ theta, -epsilon, epsilon) @ X / 60
    assert np.abs(gradient).max() <= 1e-7 * epsilon * np.abs(X).max()


@pytest.mark.parametrize(("name", "gram"), [("rbf", rbf_kernel), ("polynomial", polynomial_kernel)])
def test_kernel_regression_matches_cvxpy_on_the_feature_map(name, gram):
    X, y = data()
    X[1] = X[0]
    values, vectors = np.linalg.eigh(gram(X, gamma=0.5))
    features = vectors * np.sqrt(values.clip(0))
    model = KernelHuberRidge(0.05, 0.5, False, kernel=name, gamma=0.5, degree=3).fit(X, y)
    assert model.predict(X) == pytest.approx(features @ by_cvxpy(features, y, 0.05, 0.5), abs=1e-4)
    assert model.sensitivity(X) == pytest.approx(np.linalg.norm(features, axis=1))


@pytest.mark.parametrize("learner", [HuberRidge(), KernelHuberRidge(), HuberSGD(random_state=0)])
def test_the_intercept_follows_any_offset_at_no_cost_in_the_bound(learner):
    X, y = data()
    before = learner.fit(X, y).predict(X), learner.influence(X)
    assert learner.fit(X, y + 1e4).predict(X) == pytest.approx(before[0] + 1e4, abs=1e-8)
    assert learner.influence(X) == pytest.approx(before[1])


def test_sgd_matches_a_plain_loop():
    X, y = data()
    model, theta = HuberSGD(0.02, 20, 0.5, False, random_state=0).fit(X, y), np.zeros(3)
    for row in np.concatenate(list(reshuffles(30, 20, model.seed_))):
        theta += 0.02 * np.clip(y[row] - X[row] @ theta, -0.5, 0.5) * X[row]
    assert model.coef_ == pytest.approx(theta, abs=1e-12)


def test_reshuffles_are_uniform_and_keep_their_order_when_a_row_is_added():
    short, long = (np.concatenate(list(reshuffles(rows, 1200, 7))) for rows in (2, 3))
    assert (long[long < 2] == short).all()
    orders, counts = np.unique(long.reshape(-1, 3), axis=0, return_counts=True)
    assert len(orders) == 6
    assert np.abs(counts - 200).max() < 50  # four standard errors


def test_sgd_checks_the_step_size_with_the_constant_feature():
    X, y = [[1.0], [2.0]], [0.0, 1.0]
    HuberSGD(0.5, fit_intercept=False).fit(X, y)
    with pytest.raises(InputError, match=r"step-size condition.*row 1.*at most 0\.4;"):
        HuberSGD(0.5).fit(X, y)


def test_network_learns_and_names_its_practical_bound_a_heuristic():
    X = np.linspace(-2, 2, 30)[:, None]
    y = np.tanh(2 * X[:, 0])
    model = HuberNetwork((4,), 0.1, 15, activation="tanh", random_state=0).fit(X, y)
    assert np.abs(model.predict(X) - y).mean() < 0.1
    assert model.guarantee == "heuristic"
    assert model.sensitivity([[2.0]]) * model.influence([[3.0]]) == pytest.approx(15 * 0.1 * 2 * 3)


def test_bagging_clips_any_regressor_and_seeds_nested_ones():
    X, y = data()
    model = BoundedBagging(Ridge(), output_range=(-1, 1), n_bags=5, random_state=0).fit(X, y)
    assert np.abs(model.predict(100 * X)).max() <= 1
    model.set_params(estimator=make_pipeline(ExtraTreeRegressor()))
    assert (model.fit(X, y).predict(X) == model.fit(X, y).predict(X)).all()


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (HuberRidge(lam=0), "lam"),
        (HuberRidge(epsilon=np.inf), "epsilon"),
        (HuberRidge(bound="loose"), "bound"),
        (KernelHuberRidge(kernel="sigmoid"), "kernel"),
        (HuberSGD(epochs=0), "epochs"),
        (HuberSGD(random_state=-1), "random_state"),
        (HuberNetwork(hidden=5), "hidden"),
        (HuberNetwork(activation="relu"), "activation"),
        (BoundedBagging(), "output_range"),
        (BoundedBagging(output_range=(1, 0)), "output_range"),
        (BoundedBagging(Ridge, output_range=(0, 1)), "estimator"),
    ],
)
def test_bad_settings_are_named(learner, message):
    with pytest.raises(InputError, match=message):
        learner.fit(*data())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e10, 1e200])
def test_features_too_large_for_the_penalty_are_named(scale):
    X, y = data()
    with pytest.raises(SolverError, match="standardize=True"):
        HuberRidge(1e-6, 1e-3).fit(np.hstack([X, X]) * scale, y)


def test_without_torch_the_network_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(FedcpError, match=r"\[torch\] extra"):
        HuberNetwork().fit(*data())


def test_importing_trackers_and_using_the_default_calibrator_loads_neither_numba_nor_torch():
    script = (
        "import sys, fedcp.client.calibrators.online; "
        "from fedcp.client.calibrators.stable import StableConformal; "
        "StableConformal().fit(range(20), range(20)).predict_interval([1]); "
        "print({'numba', 'torch'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "set()"


@pytest.mark.parametrize("method", ["predict", "sensitivity", "influence"])
@pytest.mark.parametrize("cell", [np.nan, np.inf, -np.inf])
def test_a_bad_cell_is_named_even_where_its_weight_is_zero(method, cell):
    model = HuberRidge().fit([[1.0, 0.0], [-1.0, 0.0]], [1.0, -1.0])
    assert model.coef_[1] == 0
    with pytest.raises(InputError, match="row 1, column 1"):
        getattr(model, method)([[1.0, 2.0], [3.0, cell]])
