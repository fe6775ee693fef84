"""Screening: the p-values against equation 7, the selection against scipy, and the FDR."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control
from sklearn.base import clone

from fedcp.client.calibrators.stable import (
    HuberSGD,
    SplitConformal,
    StableConformal,
    benjamini_hochberg,
)
from fedcp.common.errors import InputError

SGD = HuberSGD(0.002, 8, fit_intercept=False, random_state=0)
METHODS = {
    "cfBH": SplitConformal(SGD, random_state=0),
    "RO-cfBH": StableConformal(SGD, method="replace_one"),
    "LOO-cfBH": StableConformal(SGD),
}


def data(rows, tests, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows + tests, 2))
    y = X[:, 0] + 0.5 * rng.normal(size=len(X))
    return X[:rows], y[:rows], X[rows:], y[rows:]


@given(st.integers(0, 10**6), st.sampled_from(["bh", "by"]))
def test_selection_matches_scipy(seed, correction):
    rng = np.random.default_rng(seed)
    p_values = rng.random(rng.integers(2, 40)) ** 4
    expected = false_discovery_control(p_values, method=correction) <= 0.2
    assert (benjamini_hochberg(p_values, 0.2, correction=correction) == expected).all()


def test_a_p_value_at_its_limit_is_rejected():
    assert benjamini_hochberg([0.1, 0.9, 0.9], 0.3).tolist() == [True, False, False]


@pytest.mark.parametrize("score", ["residual", "clipped"])
@pytest.mark.parametrize("method", ["leave_one_out", "replace_one"])
def test_p_values_equal_equation_7_and_exceed_the_full_conformal_ones(method, score):
    X, y, T, _ = data(50, 12)
    result = StableConformal(SGD, method=method, guess=0.2).fit(X, y).screen(T, 0.2, score=score)
    for row, p_value in zip(T, result.p_values, strict=True):
        rows, targets = np.vstack([X, row]), np.append(y, 0.2)
        outcomes = targets if score == "residual" else 100 * (targets > 0.2)
        full = outcomes - clone(SGD).fit(rows, targets).predict(rows)
        tau = 8 * 0.002 * np.linalg.norm(rows, axis=1) * np.linalg.norm(row)
        scores = outcomes - clone(SGD).fit(X, y).predict(rows)
        if method == "replace_one":
            scores, tau = full, 2 * tau
        assert p_value == (1 + np.sum(scores[:-1] - tau[:-1] < scores[-1] + tau[-1])) / 51
        assert p_value >= np.mean(full <= full[-1])


@pytest.mark.parametrize("score", ["residual", "clipped"])
@pytest.mark.parametrize("name", METHODS)
def test_fdr_is_controlled_with_power(name, score):
    outcomes = []
    for seed in range(60):
        X, y, T, truth = data(200, 15, seed)
        result = METHODS[name].fit(X, y).screen(T, 0.0, 0.2, score=score)
        false = (result.selected & (truth <= 0)).sum() / max(result.selected.sum(), 1)
        outcomes.append([false, result.selected[truth > 0].mean()])
    fdr, power = np.mean(outcomes, axis=0)
    assert result.method == name
    assert fdr <= 0.2 + 0.04  # two standard errors
    assert power > (0.7 if score == "clipped" else 0.15)


@pytest.mark.parametrize("name", METHODS)
def test_equal_predictions_select_nobody(name):
    model = METHODS[name].fit(np.zeros((100, 1)), np.arange(100) % 2)
    assert not model.screen(np.zeros((20, 1)), 0.0).selected.any()
    assert model.screen(np.zeros((0, 1)), 0.0).selected.shape == (0,)


def test_guarantees():
    X, y, T, _ = data(50, 5)
    stable = METHODS["LOO-cfBH"].fit(X, y)
    assert METHODS["cfBH"].fit(X, y).screen(T, 0).guarantee == "exact"
    assert stable.screen(T, 0).guarantee == "approximate"
    assert stable.screen(T, 0, correction="by").guarantee == "exact"


def test_thresholds_are_in_the_users_units_and_may_differ():
    X, y, T, _ = data(100, 2)
    model = StableConformal().fit(X, 500 + 10 * y)
    assert model.screen(T, [0, 1000], score="residual").p_values.tolist() == [1 / 81, 1]
    with pytest.raises(InputError, match="one threshold"):
        model.screen(T, [0, 1000])


@pytest.mark.parametrize(
    "settings", [{"threshold": np.nan}, {"fdr": 0}, {"score": "abs"}, {"correction": "holm"}]
)
def test_bad_settings_are_named(settings):
    X, y, T, _ = data(20, 2)
    with pytest.raises(InputError, match=next(iter(settings))):
        StableConformal().fit(X, y).screen(T, **{"threshold": 0, **settings})
