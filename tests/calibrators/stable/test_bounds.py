"""Refitting with one more row never moves a prediction past the learner's bound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, clone

from fedcp.client.calibrators.stable import (
    BoundedBagging,
    FullConformal,
    HuberNetwork,
    HuberRidge,
    HuberSGD,
    KernelHuberRidge,
    StableConformal,
)

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.client.calibrators.stable.LooseBoundWarning")

seeds = st.integers(0, 2**31 - 1)
penalties = st.sampled_from([1e-3, 0.1, 2.0, 50.0])
epsilons = st.sampled_from([0.05, 1.0, 10.0])
bounds = st.sampled_from(["paper", "tight"])


def problem(seed, most_rows=30):
    """Heavy tails, an offset, sometimes ties, and a test row that may lie far out."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(2, most_rows), rng.integers(1, 6)
    X = rng.normal(size=(rows, columns)) * rng.choice([0.1, 1, 3])
    y = X[:, 0] + rng.standard_t(2, rows) + rng.choice([0, 100])
    if rng.random() < 0.3:
        X, y = X.round(), y.round()
    return X, y, rng.normal(size=(1, columns)) * rng.choice([0.1, 1, 10])


def fresh_fit(model, X, y):
    return clone(model).fit(X, y)


def share_of_bound(learner, X, y, z, refit=fresh_fit):
    """Return the largest move over its bound, for an added row and for a changed target."""
    model, rows = clone(learner).fit(X, y), np.vstack([X, z])
    fits = np.array(
        [refit(model, rows, np.append(y, new)).predict(rows) for new in (-1e4, y[0] + 0.3, 1e4)]
    )
    nu = model.sensitivity(rows)
    replacement = getattr(model, "replacement_influence", lambda z: 2 * model.influence(z))
    added = np.abs(fits - model.predict(rows)) / (nu * model.influence(z) + 1e-9)
    return max(added.max(), (np.ptp(fits, axis=0) / (nu * replacement(z) + 1e-9)).max())


@given(seeds, penalties, epsilons, st.booleans(), st.sampled_from([0.3, 1.0, 5.0]), bounds)
def test_huber_ridge(seed, lam, epsilon, intercept, scaling, bound):
    learner = HuberRidge(lam, epsilon, intercept, intercept_scaling=scaling, bound=bound)
    assert share_of_bound(learner, *problem(seed)) <= 1 + 1e-9


@given(seeds, penalties, epsilons, st.booleans(), st.sampled_from(["rbf", "polynomial"]), bounds)
def test_kernel_regression(seed, lam, epsilon, intercept, kernel, bound):
    learner = KernelHuberRidge(lam, epsilon, intercept, kernel=kernel, gamma=0.5, bound=bound)
    assert share_of_bound(learner, *problem(seed)) <= 1 + 1e-9


@given(seeds, st.sampled_from([0.01, 0.999]), st.integers(1, 20), epsilons, st.booleans())
def test_sgd_even_where_the_test_row_breaks_the_step_condition(seed, share, epochs, eps, intercept):
    X, y, z = problem(seed)
    rate = share * 2 / ((X**2).sum(axis=1).max() + 1)
    learner = HuberSGD(rate, epochs, eps, intercept, random_state=seed)
    assert share_of_bound(learner, X, y, z, HuberSGD.refit) <= 1 + 1e-9


@settings(max_examples=15)
@given(seeds, st.sampled_from([(3,), (3, 2)]), st.sampled_from(["sigmoid", "tanh"]))
def test_network_under_theorem_4(seed, hidden, activation):
    learner = HuberNetwork(
        hidden, 0.002, 2, activation=activation, max_norm=0.5, bound="proved", random_state=seed
    )
    assert 0 < share_of_bound(learner, *problem(seed, most_rows=8)) <= 1


@pytest.mark.parametrize("activation", ["sigmoid", "tanh"])
def test_network_constants_bound_the_derivatives_that_autograd_finds(activation):
    import torch

    rng = np.random.default_rng(0)
    model = HuberNetwork((3, 2), epochs=1, activation=activation, max_norm=3.0, random_state=0)
    model.fit([[0.0, 1.0]], [0.0])
    sizes = [values.size for values in model.parameters_]
    for scale in (0.1, 1.0, 5.0) * 3:
        x = rng.normal(size=(1, 2)) * 3
        parameters = [torch.tensor(rng.normal(size=p.shape) * scale) for p in model.parameters_]
        model._project(parameters)

        def output(flat, x=x):
            parts = zip(flat.split(sizes), model.parameters_, strict=True)
            return model._forward([a.reshape(b.shape) for a, b in parts], torch.tensor(x[0]))

        flat = torch.cat([values.ravel() for values in parameters])
        first, second = model._derivative_bounds(x)
        assert torch.autograd.functional.jacobian(output, flat).norm() <= first[0]
        assert np.linalg.norm(torch.autograd.functional.hessian(output, flat), 2) <= second[0]


class LargestTarget(BaseEstimator):
    """As unstable as a regressor can be: any one row decides its output."""

    def fit(self, X, y):
        self.value_ = y[np.abs(y).argmax()]
        return self

    def predict(self, X):
        return np.full(len(X), self.value_)


@settings(max_examples=10)
@given(seeds, st.sampled_from(["tight", "paper"]), st.sampled_from([None, LargestTarget()]))
def test_bagging(seed, bound, base):
    learner = BoundedBagging(
        base,
        output_range=(-3, 3),
        n_bags=20,
        bag_size=2,
        bound=bound,
        delta=1e-4,
        random_state=seed,
    )
    assert share_of_bound(learner, *problem(seed), BoundedBagging.refit) <= 1 + 1e-9


def test_bagging_bound_fails_at_most_at_its_stated_rate():
    X, y = np.zeros((9, 1)), np.full(9, -3.0)
    learner = BoundedBagging(
        LargestTarget(), output_range=(-3, 3), n_bags=12, bag_size=2, delta=0.2
    )
    shares = np.array(
        [
            share_of_bound(learner.set_params(random_state=seed), X, y, X[:1], BoundedBagging.refit)
            for seed in range(150)
        ]
    )
    # The exact rate is P(Binomial(12, 0.19) > 3) = 0.18, with a standard error of 0.03.
    assert 0.08 <= np.mean(shares > 1 + 1e-9) <= 0.28


def test_bagging_bounds_equal_theorems_5_and_6():
    X, y = np.zeros((9, 1)), np.zeros(9)
    learner = BoundedBagging(LargestTarget(), output_range=(0, 1), n_bags=50, bag_size=2)
    tight, paper, limit = (
        learner.set_params(bound=bound).fit(X, y).influence(X[:1])[0]
        for bound in ("tight", "paper", "limit")
    )
    assert limit == pytest.approx(np.sqrt(0.19 / 0.81) / 2)
    assert paper == pytest.approx(limit + np.sqrt(2 / 50 * np.log(400)))
    assert tight < paper
    assert learner.guarantee == "approximate"


@pytest.mark.parametrize(
    "learner",
    [
        HuberRidge(50.0, fit_intercept=False, bound="tight"),
        KernelHuberRidge(50.0, fit_intercept=False, bound="tight"),
        HuberSGD(1e-4, 3, fit_intercept=False, random_state=0),
    ],
)
def test_the_bounds_are_nearly_reached(learner):
    assert 0.95 < share_of_bound(learner, np.ones((10, 1)), np.zeros(10), np.ones((1, 1))) <= 1


@pytest.mark.parametrize("method", ["leave_one_out", "replace_one"])
@pytest.mark.parametrize(
    "learner",
    [
        HuberRidge(0.5, fit_intercept=False),
        HuberRidge(2.0, bound="tight"),
        KernelHuberRidge(0.5, bound="tight"),
        KernelHuberRidge(2.0, kernel="polynomial"),
        HuberSGD(0.01, 5, random_state=0),
        HuberNetwork((2,), 0.002, 1, max_norm=1.0, bound="proved", random_state=0),
        BoundedBagging(output_range=(-1, 1), n_bags=8, bag_size=2, random_state=0),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_interval_contains_the_full_conformal_set(learner, method):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(17, 2)) / 2
    y, X, T = (X[:, 0] + rng.normal(size=17))[:15], X[:15], X[15:]
    intervals = StableConformal(learner, 0.2, method=method).fit(X, y).predict_interval(T)
    for row, (lower, upper) in zip(T, intervals, strict=True):
        outside = np.array([1e-6, 0.05, 0.5, 50])
        grid = [*(lower - outside), (lower + upper) / 2, *(upper + outside)]
        accepted = FullConformal(learner, 0.2, grid=grid).fit(X, y).predict_set([row])[0]
        assert accepted.tolist() == [False] * 4 + [True] + [False] * 4
