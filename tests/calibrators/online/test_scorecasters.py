"""The scorecasters against generic solvers and conformalopt."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

from fedcp.client.calibrators import ScalarQuantileTracker
from fedcp.client.calibrators.online.compiled_scorecasts import forecast_ar
from fedcp.common.errors import InputError

RANDOM = np.random.default_rng(0)
SERIES = {
    "waves": np.abs(lfilter([1], [1, -0.9], RANDOM.normal(size=260))),
    "ties": RANDOM.integers(0, 3, 260).astype(float),
    "sparse": (RANDOM.random(260) < 0.05) * 1.0,
    "alternating": np.arange(260) % 2.0,
    "line": np.arange(260.0),
    "heavy": RANDOM.standard_cauchy(260) ** 2,
}


def forecasts(scores, **settings):
    """The scorecaster's part of the thresholds, since the tracker's is all but 0."""
    return ScalarQuantileTracker(learning_rate=1.0, bias=1e-30, **settings).run(scores)


def lagged(recent, order):
    rows = np.lib.stride_tricks.sliding_window_view(recent, order + 1)
    return np.column_stack([rows[:, :-1], np.ones(len(rows))]), rows[:, -1]


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("name", SERIES)
def test_ar_quantile_fit_solves_the_linear_program(name, order):
    series, weights, forecast = SERIES[name], np.zeros(order + 1), np.empty(1)
    for end in range(10, 260):
        forecast_ar(series, end, 60, 0.9, weights, forecast)
        if end % 25 != 10:
            continue
        recent = series[max(0, end - 60) : end]
        design, response = lagged(recent, order)
        intercept = forecast[0] - weights[:-1] @ recent[len(recent) - order :]
        residuals = response - design @ np.r_[weights[:-1], intercept]
        dual = linprog(-response, A_eq=design.T, b_eq=np.zeros(order + 1), bounds=(-0.1, 0.9))
        loss = np.maximum(0.9 * residuals, -0.1 * residuals).sum()
        assert loss == pytest.approx(-dual.fun, rel=1e-8, abs=1e-7)


@pytest.mark.parametrize("name", ["waves", "alternating", "line"])
def test_ar_mean_is_least_squares(name):
    series = SERIES[name]
    found = forecasts(series, scorecaster="ar-mean", order=2, window=50)
    for end in (10, 49, 200):
        weights = np.linalg.lstsq(*lagged(series[max(0, end - 50) : end], 2))[0]
        assert found[end] == pytest.approx(weights @ np.r_[series[end - 2 : end], 1], abs=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ours", "theirs"), [("ar", "ar_quantile_loss_scorecaster"), ("theta", "theta_scorecaster")]
)
def test_forecasts_match_conformalopt_within_its_solvers_tolerance(ours, theirs):
    series = SERIES["waves"]
    peer = pytest.importorskip("conformalopt").ConformalPredictor(
        quantile_tracker="scalar", scorecaster=theirs, hypers={"p_order_ar_scorecaster": 1}
    )
    found = forecasts(series, scorecaster=ours)
    for end in (9, 10, 37, 128, 199, 259):
        peer.past_test_scores = list(series[:end])
        assert found[end] == pytest.approx(peer.scorecaster_predict(), abs=1e-3)


@pytest.mark.parametrize("method", ["ar", "ar-mean", "theta"])
def test_forecasts_follow_the_scale_and_a_constant(method):
    series = SERIES["waves"]
    moved = forecasts(series * 1e-8 + 1e-5, scorecaster=method)
    expected = forecasts(series, scorecaster=method)
    np.testing.assert_allclose((moved[10:] - 1e-5) * 1e8, expected[10:], atol=1e-4)
    np.testing.assert_allclose(forecasts(np.full(30, 0.3), scorecaster=method)[10:], 0.3)


def test_a_callable_sees_the_past_only_and_is_added_to_the_tracker():
    series, seen = SERIES["waves"], []

    def last(recent):
        seen.append(recent)
        return recent[-1]

    tracker = ScalarQuantileTracker(learning_rate=0.1, scorecaster=last, window=3, burn_in=1)
    previous = np.r_[0, series[:-1]]
    expected = previous + ScalarQuantileTracker(learning_rate=0.1).run(series - previous)
    np.testing.assert_allclose(tracker.run(series), expected)
    np.testing.assert_array_equal(seen[9], series[7:10])


def test_a_failing_callable_leaves_the_state_alone():
    tracker = ScalarQuantileTracker(scorecaster=lambda s: np.nan if s[-1] > 99 else 1, burn_in=1)
    before = tracker.update(1.0).update(2.0).predict()
    with pytest.raises(InputError, match="must return one finite number"):
        tracker.run([3.0, 100.0])
    assert (tracker.predict(), tracker.n_steps_) == (before, 2)
    assert tracker.get_state()["stream"]["scorecaster"]["recent"].tolist() == [1.0, 2.0]
