"""Algorithm 1 against conformalopt, a plain transcription, and the paper's theorems."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from fedcp.client.calibrators import (
    LinearQuantileTracker,
    ScalarQuantileTracker,
    long_run_coverage_bound,
    mean_pinball_loss,
)
from fedcp.client.calibrators.online.compiled_descent import decay_factors


def waves(steps, seed=0):
    return np.abs(lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=steps)))


@pytest.mark.parametrize("schedule", ["fixed", "decaying"])
@pytest.mark.parametrize("order", [None, 0, 1, 2, 5])
def test_matches_conformalopt_step_for_step(order, schedule):
    scores, decay = waves(2500), 0.6 * (schedule == "decaying")
    peer = pytest.importorskip("conformalopt").ConformalPredictor(
        alpha=0.13,
        lr_type=schedule,
        quantile_tracker="scalar" if order is None else "linear",
        hypers={"lr": 0.03, "p_order_qt": order, "bias": 2.0},
    )
    peer.init_active_fields()
    for score in scores:
        peer.step(peer.predict(), score)
    if order is None:
        tracker = ScalarQuantileTracker(0.13, 0.03, decay=decay)
    else:
        tracker = LinearQuantileTracker(0.13, order, 0.03, 2.0, decay=decay)
    np.testing.assert_allclose(tracker.run(scores), peer.past_predictions, rtol=0, atol=1e-9)
    np.testing.assert_allclose(tracker.theta_, peer.quantile_tracker_parameter, rtol=0, atol=1e-9)


@pytest.mark.parametrize("batch", [1, 7])
@pytest.mark.parametrize("limit", [{}, {"radius": 0.4}, {"bounds": (0.0, 0.3)}])
def test_batches_projection_and_features_follow_algorithm_1(batch, limit):
    scores, features = waves(400), np.random.default_rng(1).normal(size=(400, 2))
    theta, expected = np.array([0.1, 0.2, 0.0, 0.1, 3.0]), []
    tracker = LinearQuantileTracker(
        0.2, 2, 0.3, 1.5, decay=0.5, batch_size=batch, initial_weights=theta.copy(), **limit
    )
    covariates = np.column_stack([np.roll(scores, 2), np.roll(scores, 1), features, [1.5] * 400])
    covariates[:2] = 0
    for number, start in enumerate(range(0, 400, batch), start=1):
        rows = covariates[start : start + batch]
        expected.extend(rows @ theta)
        misses = scores[start : start + batch] > rows @ theta
        theta = theta + 0.3 * number**-0.5 * (misses - 0.2) @ rows / batch
        if "radius" in limit:
            theta[:-1] /= max(1, np.linalg.norm(theta[:-1]) / 0.4)
        if "bounds" in limit:
            theta[:-1] = theta[:-1].clip(0.0, 0.3)
    np.testing.assert_allclose(tracker.run(scores, features), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_short_kernel_equals_the_general_one(order):
    settings = {"order": order, "learning_rate": 0.1, "bias": 0.7, "decay": 0.6}
    short, general = (
        LinearQuantileTracker(**settings),
        LinearQuantileTracker(**settings, radius=1e9),
    )
    np.testing.assert_array_equal(short.run(waves(3000)), general.run(waves(3000)))
    assert short.coverage_bound() == general.coverage_bound()


@pytest.mark.parametrize("decay", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("first", [1, 2047, 10**9 + 5])
def test_decay_factors_are_powers(first, decay):
    expected = np.arange(first, first + 5000, dtype=float) ** -decay
    np.testing.assert_allclose(decay_factors(first, 5000, decay), expected, rtol=1e-15)


def test_theta_approaches_the_conditional_quantile_of_an_ar2_process():
    scores = lfilter([1], [1, -0.3, 0.3], np.random.default_rng(0).normal(size=1_000_000))
    tracker = LinearQuantileTracker(order=2, learning_rate=10.0, bias=1.0, decay=1.0)
    errors = []
    for part in np.split(scores, [1000]):
        tracker.run(part)
        errors.append(np.abs(tracker.theta_ - [-0.3, 0.3, norm.ppf(0.9)]).max())
    assert errors[1] < 0.006 < errors[0]  # three standard errors after a million steps


ADVERSARIES = {
    "misses when it can": lambda threshold, step: np.clip(threshold + 1e-9, -1, 1),
    "hides when it can": lambda threshold, step: np.clip(threshold, -1, 1),
    "goes to the far end": lambda threshold, step: -1.0 if threshold > 0 else 1.0,
    "changes sides": lambda threshold, step: np.clip(threshold + (-1) ** (step // 400), -1, 1),
}


@pytest.mark.parametrize("adversary", ADVERSARIES)
@pytest.mark.parametrize(("batch_size", "decay"), [(1, 0.0), (5, 0.0), (1, 0.3)])
def test_long_run_coverage_bound_holds_against_an_adaptive_adversary(adversary, batch_size, decay):
    rates = {"learning_rate": 0.5, "bias": 1.0, "decay": decay, "batch_size": batch_size}
    tracker, misses = LinearQuantileTracker(order=2, radius=0.5, **rates), 0
    for step in range(1, 3001):
        threshold = tracker.predict()
        score = ADVERSARIES[adversary](threshold, step)
        tracker.update(score)
        misses += score > threshold
        if step % 47 == 0:
            ahead = long_run_coverage_bound(step, score_bound=1, predictor_bound=0.5**0.5, **rates)
            assert abs(misses / step - 0.1) <= tracker.coverage_bound() <= ahead + 2 / step + 1e-12
    assert tracker.coverage_bound() < 0.04
    assert tracker.coverage_ == pytest.approx(1 - misses / 3000)


def test_the_bound_is_nearly_attained():
    tracker = LinearQuantileTracker(order=0, learning_rate=0.01, initial_weights=[-1.0])
    tracker.run(np.ones(2000))
    assert 0.95 * tracker.coverage_bound() < 0.9 - tracker.coverage_ <= tracker.coverage_bound()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1, -50)])
@pytest.mark.parametrize("kind", [LinearQuantileTracker, ScalarQuantileTracker])
def test_no_settings_suit_any_scale(kind, scale, shift):
    scores, tracker = waves(2000), kind()
    thresholds = (tracker.run(scores * scale + shift) - shift) / scale
    np.testing.assert_allclose(thresholds[1:], kind().run(scores)[1:], atol=1e-6)
    assert abs(tracker.coverage_ - 0.9) < 0.01


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_no_settings_recover_from_a_constant_stretch_and_a_jump_in_scale(level):
    tracker = LinearQuantileTracker()
    tracker.run(np.r_[level - 1, level + 1, np.full(50_000, level)])
    assert abs(tracker.coverage_ - 0.9) <= tracker.coverage_bound() < 0.01
    scores = 1e6 * waves(1000)
    assert abs(np.mean(scores <= tracker.run(scores)) - 0.9) < 0.03
    assert np.isfinite(tracker.coverage_bound())


def test_an_informative_feature_of_any_scale_lowers_the_loss():
    random = np.random.default_rng(0)
    width = random.uniform(0.1, 3, 4000)
    scores = width * np.abs(random.normal(size=4000))
    plain = mean_pinball_loss(scores, LinearQuantileTracker().run(scores))
    assert mean_pinball_loss(scores, LinearQuantileTracker().run(scores, 1e7 * width)) < 0.8 * plain
