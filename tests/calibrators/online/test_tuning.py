"""Tuning against a brute-force search, and the published table."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from fedcp.client.calibrators import (
    AdaptiveConformal,
    ConformalPI,
    ConformalPID,
    LinearQuantileTracker,
    ScalarQuantileTracker,
    mean_pinball_loss,
)
from fedcp.client.calibrators.online.tuning import BIASES, ORDERS, RATES, search
from fedcp.common.errors import InputError

SCORES = np.abs(lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=3000)))


def test_fit_takes_the_lowest_loss_among_settings_that_cover():
    scores, ranked = SCORES[:1000], []
    for rate, order, bias in itertools.product(RATES, ORDERS, BIASES):
        thresholds = LinearQuantileTracker(0.1, order, rate, bias).run(scores)
        off_target = abs(np.sum(scores <= thresholds) - 900) > 10
        ranked.append((off_target, mean_pinball_loss(scores, thresholds), rate, order, bias))
    tracker = LinearQuantileTracker().fit(scores, widen=False)
    assert (tracker.learning_rate_, tracker.order_, tracker.bias_) == min(ranked)[2:]
    np.testing.assert_allclose([t["loss"] for t in tracker.trials_], [row[1] for row in ranked])
    assert tracker.n_steps_ == 0


@pytest.mark.parametrize(("coverages", "best"), [((0.8, 0.89, 0.9), 1), ((0.5, 0.6, 0.7), 0)])
def test_coverage_comes_first_unless_nothing_covers(coverages, best):
    def evaluate(trial):
        return trial["order"], coverages[trial["order"]]

    found, _ = search(evaluate, {"order": ORDERS}, alpha=0.1, steps=1000, widen=False)
    assert found == {"order": best}


@pytest.mark.parametrize("rates", [[1e-7, 1e-6], [1e3, 1e4]])
def test_the_grid_widens_past_either_edge(rates):
    best = ScalarQuantileTracker().fit(SCORES).learning_rate_
    grid = {"learning_rate": rates}
    assert ScalarQuantileTracker().fit(SCORES, grid=grid, widen=False).learning_rate_ in rates
    assert ScalarQuantileTracker().fit(SCORES, grid=grid).learning_rate_ == pytest.approx(best)


def test_the_order_widens_and_given_settings_stay():
    scores = lfilter([1], [1, 0, 0, -0.9], np.random.default_rng(0).normal(size=5000))
    tracker = LinearQuantileTracker(bias=3.0).fit(scores)
    assert tracker.order_ >= 3
    assert tracker.bias_ == 3.0


@pytest.mark.parametrize("scale", [1e-12, 0.04, 300, 1e12])
@pytest.mark.parametrize("kind", [LinearQuantileTracker, ScalarQuantileTracker])
def test_fit_suits_any_scale(kind, scale):
    def loss(scores):
        thresholds = kind().fit(scores[:1000]).run(scores[1000:])
        assert abs(np.mean(scores[1000:] <= thresholds) - 0.9) < 0.015
        return mean_pinball_loss(scores[1000:], thresholds)

    assert loss(SCORES * scale) / scale < 1.2 * loss(SCORES)


@pytest.mark.parametrize(
    ("scores", "grid", "cause"),
    [
        ([np.nan], None, "needs scores"),
        (SCORES, {"rate": [1]}, "no setting 'rate'"),
        (SCORES, {"bias": []}, "list of numbers"),
        (SCORES, {"bias": [-1]}, "bias"),
    ],
)
def test_bad_tuning_input_is_named(scores, grid, cause):
    with pytest.raises(InputError, match=cause):
        LinearQuantileTracker().fit(scores, grid=grid)


@pytest.mark.parametrize(
    ("column", "decay", "settings", "loss", "size"),
    [
        ("ar", 0.0, (0.1, 2, 1), 0.0905, 0.8533),
        ("ar", 0.6, (1, 2, 1), 0.0898, 0.8179),
        ("prophet", 0.0, (0.01, 2, 1), 0.1040, 2.7179),
        ("prophet", 0.6, (1, 1, 1), 0.1000, 2.7051),
    ],
)
def test_table_1_on_the_stock_scores(reference_data, column, decay, settings, loss, size):
    scores = np.genfromtxt(reference_data / "scores_msft.csv", delimiter=",", names=True)[column]
    validation, test = np.split(scores[30:], [int(0.33 * (len(scores) - 30))])
    tracker = LinearQuantileTracker(decay=decay).fit(validation, widen=False)
    thresholds = tracker.run(test)
    assert (tracker.learning_rate_, tracker.order_, tracker.bias_) == settings
    assert round(mean_pinball_loss(test, thresholds), 4) == loss
    assert round(thresholds.mean(), 4) == size


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")
@pytest.mark.parametrize(
    ("tracker", "factors"),
    [
        (LinearQuantileTracker(), (3, 100, 1 / 3, 0.01)),
        (LinearQuantileTracker(decay=0.6), (3, 100, 1 / 3, 0.01)),
        (LinearQuantileTracker(standardize=False), (3, 10, 1 / 3, 0.1)),
        (ScalarQuantileTracker(), (3, 100, 1 / 3, 0.01)),
        (ScalarQuantileTracker(scorecaster="ar-mean", order=1, window=30), (3, 100, 0.01)),
        (AdaptiveConformal(), (3, 100, 1 / 3, 0.01)),
        (ConformalPI(), (3, 10, 1 / 3, 0.1)),
        (ConformalPID(window=20), (3, 10, 1 / 3, 0.1)),
    ],
)
def test_a_tracker_tuned_on_calm_scores_follows_a_change_of_scale(tracker, factors):
    for seed in range(6):
        calm, later = np.split(np.abs(np.random.default_rng(seed).normal(size=1500)), [500])
        state = tracker.conformalize(calm).get_state()
        for factor in factors:
            covered = factor * later <= tracker.from_state(state).run(factor * later)
            assert 0.86 <= covered.mean() <= 0.94, (seed, factor)


def test_a_tuned_tracker_follows_a_change_of_shape():
    """Standardising alone would leave the threshold above every later score."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        tracker = LinearQuantileTracker().conformalize(np.abs(rng.normal(size=500)))
        later = rng.beta(2, 0.5, 1000)
        assert np.mean(later <= tracker.run(later)) == pytest.approx(0.9, abs=0.05)
