"""Diagnostics against other libraries, and Lobato's test against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn import metrics

from fedcp.client.calibrators import (
    LinearQuantileTracker,
    ScalarQuantileTracker,
    compare_trackers,
    lag_one_autocorrelation,
    lobato_test,
    long_run_coverage_bound,
    mean_pinball_loss,
    running_coverage,
)
from fedcp.client.calibrators.online.comparison import upper_tail
from fedcp.common.errors import InputError

SCORES = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=4000))


def test_coverage_and_loss_leave_out_missing_scores():
    scores, thresholds = np.where(np.arange(4000) % 7 == 0, np.nan, SCORES), np.roll(SCORES, 1)
    covered = pd.Series(np.where(np.isnan(scores), np.nan, scores <= thresholds))
    np.testing.assert_allclose(running_coverage(scores, thresholds), covered.expanding().mean())
    np.testing.assert_allclose(
        running_coverage(scores, thresholds, window=50), covered.rolling(50, min_periods=1).mean()
    )
    present = covered.notna()
    expected = metrics.mean_pinball_loss(scores[present], thresholds[present], alpha=0.8)
    assert mean_pinball_loss(scores, thresholds, 0.2) == pytest.approx(expected)
    assert mean_pinball_loss([1.0], [np.inf]) == np.inf
    with pytest.raises(InputError, match="2 steps where scores has 1"):
        mean_pinball_loss([1.0], [1.0, 2.0])


def test_autocorrelation():
    assert lag_one_autocorrelation([1, 2, np.nan, 3, 4]) == pytest.approx(0.25)
    assert lag_one_autocorrelation(SCORES) == pytest.approx(0.95, abs=0.02)
    assert np.isnan(lag_one_autocorrelation([0.1] * 7))


def test_the_bound_of_theorem_4_1():
    settings = {"learning_rate": 0.5, "bias": 2.0, "decay": 0.5, "batch_size": 4}
    found = long_run_coverage_bound(403, score_bound=1, predictor_bound=2, **settings)
    assert found == pytest.approx(2 * 4 * (1 + 2 + 2) / (403 * 0.2) + 3 / 403)


def test_the_null_distribution_is_that_of_simulated_brownian_motion():
    walks = np.random.default_rng(0).normal(size=(20_000, 200)).cumsum(axis=1)
    bridges = walks - walks[:, -1:] * np.arange(1, 201) / 200
    statistics = walks[:, -1] / np.sqrt(np.mean(bridges**2, axis=1))
    for value in (-3.0, 0.0, 0.01, 1.0, 5.3, 10.0):
        tail = upper_tail(value)
        assert abs(np.mean(statistics > value) - tail) < 4 * np.sqrt(tail * (1 - tail) / 20_000)
    assert lobato_test(np.diff(walks[0], prepend=0)).statistic == pytest.approx(statistics[0])


def test_the_level_holds_on_dependent_series():
    series = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(1000, 500)))
    rejected = np.mean([lobato_test(row).p_value < 0.05 for row in series])
    assert abs(rejected - 0.05) < 0.021  # three standard errors


@pytest.mark.parametrize("wins", [False, True])
@pytest.mark.parametrize("loss", ["pinball", "absolute", "size"])
def test_the_linear_tracker_beats_the_scalar_one_on_dependent_scores(loss, wins):
    linear, scalar = LinearQuantileTracker().run(SCORES), ScalarQuantileTracker().run(SCORES)
    assert compare_trackers(SCORES, linear, scalar, loss=loss, wins=wins).p_value < 0.01
    assert compare_trackers(SCORES, scalar, linear, loss=loss, wins=wins).p_value > 0.99
    assert compare_trackers(SCORES, linear, linear, loss=loss, wins=wins).p_value >= 0.5


def test_an_infinite_threshold_can_be_compared_by_wins_only():
    arguments = ([1.0, 2.0, np.nan], [2.0, 3.0, 1.0], [np.inf, 9.0, 1.0])
    assert compare_trackers(*arguments, wins=True).mean == 0.5
    with pytest.raises(InputError, match="infinite threshold"):
        compare_trackers(*arguments)
