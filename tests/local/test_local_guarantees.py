"""The guarantees survive the scaling, the fitted mean and the split that a raw table needs."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from fedcp.client.calibrators.saving import state_of
from fedcp.client.local import LocalCalibrator, mean, methods
from fedcp.client.local.rows import Rows
from fedcp.client.local.screening import screen
from fedcp.common.conformal.layout import Layout
from support.surveys import TASK, noisy_line, texts


@pytest.mark.parametrize("name", ["stable", "conditional", "band"])
def test_coverage_holds_on_few_skewed_rows_with_duplicates(name):
    """Over 80 fits the standard error is 0.012."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(80):
        x = rng.integers(4, size=110)
        rows = Rows.from_arrays(x, np.round(x + rng.lognormal(size=110), 1))
        old, new = rows.cut(50)
        lower, upper = LocalCalibrator.fit(name, old, TASK, alpha=0.2).intervals(new).T
        covered.append((lower <= new.targets) & (new.targets <= upper))
    assert 0.765 <= np.mean(covered) <= 0.9


@pytest.mark.parametrize("name", ["stable", "conditional", "band", "online"])
def test_the_units_of_the_target_do_not_matter(name):
    old, new = noisy_line(400), noisy_line(400, seed=1)

    def mean_width(unit):
        one, other = (replace(rows, targets=unit * (rows.targets + 100)) for rows in (old, new))
        return np.diff(LocalCalibrator.fit(name, one, TASK).intervals(other)).mean() / unit

    # The best constant width is 2.1. The split follows from the values, so it differs.
    assert [mean_width(unit) for unit in (1e-9, 1e9)] == pytest.approx([2.2, 2.2], rel=0.2)


@pytest.mark.parametrize("name", ["stable", "band"])
def test_screening_holds_the_false_discovery_rate(name):
    """Over 100 draws the standard error is 0.01."""
    false, found = [], []
    for seed in range(100):
        old, new = noisy_line(250, seed).cut(150)
        chosen, wanted = screen(name, old, new, 0.5, 0.2).selected, new.targets > 0.5
        false.append((chosen & ~wanted).sum() / max(chosen.sum(), 1))
        found.append(chosen[wanted].mean())
    assert np.mean(false) <= 0.23 and np.mean(found) > 0.6


def test_the_ridge_fit_and_its_residuals_are_those_of_leaving_one_out():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 5))
    targets = points[:, 0] + rng.normal(size=40)
    model, residuals = mean.MeanModel.fit(points, targets, bumps=False)
    oracle = RidgeCV(mean._PENALTIES, scoring="neg_mean_absolute_error", store_cv_results=True)
    oracle.fit(points, targets)
    assert model(points) == pytest.approx(oracle.predict(points))
    assert np.abs(residuals).mean() == pytest.approx(-oracle.best_score_)


def wide_table(count, signal, noise=lambda X: 1):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 15))
    return Rows.from_arrays(X, signal(X) + noise(X) * rng.normal(size=count))


@pytest.mark.parametrize(
    "signal",
    [lambda X: 3 * np.sin(2 * X[:, 7]), lambda X: 2 * X[:, 3] * X[:, 9] + X[:, 0]],
    ids=["curve", "interaction"],
)
def test_the_mean_finds_what_a_few_of_many_columns_do(signal):
    """The noise has a deviation of 1, and a linear fit leaves over 2."""
    old, new = wide_table(1500, signal).cut(500)
    model, _ = mean.MeanModel.fit(old.numeric, old.targets)
    assert np.std(new.targets - model(new.numeric)) < 1.35


def test_a_columns_relevance_is_the_slope_along_it():
    rng = np.random.default_rng(0)
    points, knots = rng.normal(size=(30, 3)), np.array([-0.5, 0.5, 0.0])
    model = mean.MeanModel(points[:4], 0.3, rng.normal(size=10), 1.0, [2, 2, 0], knots)
    slopes = [(model(points + step) - model(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    sizes = np.linalg.norm(slopes, axis=1)
    assert model._relevance(points) == pytest.approx(sizes / sizes.max())


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("name", ["conditional", "band"])
def test_coverage_is_even_where_noise_grows_with_the_prediction(name, given):
    """One width covers 65% of the top fifth. These cover 84%, with a deviation of 3% a fit."""

    def level(X):
        return X.sum(axis=1) / 4

    rows = wide_table(2400, lambda X: 3 * level(X), lambda X: np.exp(0.6 * level(X)))
    old, new = replace(rows, predictions=3 * level(rows.numeric) if given else None).cut(900)
    lower, upper = LocalCalibrator.fit(name, old, Layout(prediction=given)).intervals(new).T
    covered = ((lower <= new.targets) & (new.targets <= upper))[level(new.numeric).argsort()]
    assert covered.reshape(5, -1).mean(axis=1).min() > 0.75


@pytest.mark.parametrize("method", [methods.Stable, methods.Conditional, methods.Band])
def test_no_scored_row_has_a_say_in_the_choice_of_model(method):
    rows = wide_table(120, lambda X: np.abs(X[:, 0]))
    scored = np.arange(120) >= (40 if method is methods.Stable else 60)
    other = Rows.from_arrays(rows.numeric + scored[:, None], rows.targets + 5 * scored)
    fits = [state_of(method.fit(some, 0.1)) for some in (rows, other)]
    np.testing.assert_equal(fits[0]["centring"], fits[1]["centring"])
    assert str(fits[0]["model"]) != str(fits[1]["model"])


def test_no_person_lies_on_both_sides_of_a_split():
    rng = np.random.default_rng(0)
    for seed in range(20):
        rows = replace(noisy_line(60, seed), persons=texts(rng.integers(12, size=60)))
        first, rest = rows.shuffled(seed).cut(int(rng.integers(1, 60)))
        assert len(first) and len(rest) and not set(first.persons) & set(rest.persons)
        assert sorted([*first.targets, *rest.targets]) == sorted(rows.targets)


@pytest.mark.parametrize("factor", [3, 30, 0.1])
def test_the_online_calibrator_follows_errors_that_change_scale(factor):
    layout = Layout(prediction=True)
    for seed in range(5):
        errors = np.random.default_rng(seed).normal(size=2200) * np.repeat([1, factor], 1100)
        old, new = Rows.from_arrays(np.empty((2200, 0)), errors, np.zeros(2200)).cut(1100)
        upper = LocalCalibrator.fit("online", old, layout).intervals(new)[:, 1]
        assert np.mean(np.abs(new.targets) <= upper) == pytest.approx(0.9, abs=0.03)
