"""Coverage, Algorithm 1, and the choice of γ."""

import numpy as np
import pytest

from fedcp.client.calibrators import PredictionBand
from fedcp.client.calibrators.band.calibration import calibrate
from fedcp.common.errors import FedcpWarning, InputError, TooFewRowsWarning


def covered(intervals, y):
    return (intervals[:, 0] <= y) & (y <= intervals[:, 1])


@pytest.mark.filterwarnings("ignore:row .* is an outlier")
@pytest.mark.parametrize("own_mean", [False, True])
def test_split_calibration_covers_nine_in_ten(draw, own_mean):
    # 19 calibration rows give exactly 18/20. The standard error is 0.004; a rank is 0.05.
    rates = []
    for seed in range(300):
        X, y, mean = draw(250, seed=seed)
        train, held, test = (
            (X[rows], y[rows], None if own_mean else mean[rows])
            for rows in (slice(20), slice(20, 39), slice(39, None))
        )
        band = PredictionBand(gamma=1, mean_kernel="linear", variance_kernel="linear")
        band.fit(*train).conformalize(*held)
        rates.append(covered(band.predict_interval(test[0], test[2]), test[1]).mean())
    assert np.mean(rates) == pytest.approx(0.9, abs=0.015)


def test_threshold_is_the_eighteenth_of_nineteen_scores(draw):
    band = PredictionBand().fit(*draw(40))
    X, y, mean = draw(19, seed=1)
    band.conformalize(X, y, mean)
    assert band.threshold_ == np.sort((y - mean) ** 2 / band.variance(X))[17]
    assert (band.delta_, band.guarantee_) == (band.threshold_ - 1, "exact")
    assert covered(band.predict_interval(X, mean), y).sum() == 18


@pytest.mark.parametrize("seed", range(10))
def test_scores_tied_with_the_threshold_are_covered_row_by_row(draw, seed):
    band = PredictionBand(gamma=0.01).fit(*draw(40)[:2])
    X, y, _ = draw(1, seed=seed)
    band.conformalize(np.repeat(X, 37, axis=0), np.repeat(y, 37))
    assert covered(band.predict_interval(X), y).all()


def test_width_follows_the_noise_and_beats_a_constant(draw):
    (X, y, _), (held, y_held, mean) = draw(600), draw(2000, seed=1)
    band = PredictionBand().fit(X, y).conformalize(held, y_held)
    widths = np.diff(band.predict_interval(held))[:, 0]
    assert np.corrcoef(widths, np.abs(held[:, 0]))[0, 1] > 0.8
    assert widths.mean() < 2 * np.quantile(np.abs(y_held - mean), 0.9)


@pytest.mark.parametrize("calibration", ["split", "dyadic"])
@pytest.mark.parametrize("rows", [0, 5])
def test_too_few_rows_give_infinite_intervals(draw, calibration, rows):
    band = PredictionBand(gamma=1, calibration=calibration).fit(*draw(20)[:2])
    with pytest.warns(TooFewRowsWarning):
        band.conformalize(*draw(rows, seed=1)[:2])
    assert band.predict_interval([0.0, 1e3]).tolist() == [[-np.inf, np.inf]] * 2


def test_zero_variance_gives_finite_valid_intervals(draw):
    X, y, mean = draw(50)
    perfect = PredictionBand().fit(X, y, predictions=y).conformalize(X, y, mean)
    assert perfect.objective_ == 0
    far = PredictionBand().fit(X, y, mean).conformalize(X + 1e3, y, mean)
    for band, points in ((perfect, X), (far, X + 1e3)):
        widths = np.diff(band.predict_interval(points, mean))
        np.testing.assert_allclose(widths, 2 * np.sort(np.abs(y - mean))[45])


@pytest.mark.parametrize("seed", range(20))
def test_dyadic_search_is_algorithm_one(seed):
    generator = np.random.default_rng(seed)
    scores = generator.chisquare(1, generator.integers(20, 300))
    limit, delta = scores.max() * generator.uniform(1, 1.5) - 1, -1.0
    while np.mean(scores > 1 + delta) > 0.75 * 0.1:
        delta = (delta + limit) / 2
    threshold, guarantee = calibrate(scores, 0.1, "dyadic", limit)
    assert threshold == pytest.approx(1 + delta)
    assert guarantee == "approximate" or threshold >= calibrate(scores, 0.1, "split", None)[0]


def test_dyadic_search_ends_when_it_must_cover_every_row():
    assert calibrate(np.arange(1.0, 11), 0.1, "dyadic", None) == (10, "exact")
    assert calibrate(np.zeros(30), 0.1, "dyadic", None) == (0, "exact")


def test_dyadic_search_claims_no_more_than_it_has():
    # It may miss 1 row of 14, where split conformal may miss none.
    assert calibrate(np.arange(14.0), 0.1, "dyadic", None)[1] == "approximate"
    with pytest.raises(InputError, match="max_delta = 2 is too small"):
        calibrate(np.arange(14.0), 0.1, "dyadic", 2)


def test_an_uncalibrated_band_says_so_and_refitting_drops_calibration(draw):
    X, y, mean = draw(30)
    band = PredictionBand().fit(X, y, mean).conformalize(*draw(30, seed=1)).fit(X, y, mean)
    with pytest.warns(FedcpWarning, match="not calibrated"):
        plain = band.predict_interval(X, mean)
    assert band.guarantee_ == "heuristic"
    wider = PredictionBand(delta=3).fit(X, y, mean).predict_interval(X, mean)
    np.testing.assert_allclose(np.diff(wider), 2 * np.diff(plain))


def test_gamma_follows_the_signal_and_the_band_is_refitted_on_all_rows(draw):
    X, y, mean = draw(150)
    signal = 20 * mean + (y - mean)
    chosen = PredictionBand().fit(X, signal)
    held = draw(500, seed=1)
    held = held[0], 19 * held[2] + held[1]
    lengths = [
        np.diff(band.conformalize(*held).predict_interval(X)).mean()
        for band in (chosen, PredictionBand(gamma=10).fit(X, signal))
    ]
    assert lengths[0] < lengths[1] / 3
    assert chosen.objective_ == PredictionBand(gamma=chosen.gamma_).fit(X, signal).objective_


def test_given_validation_rows_decide_gamma(draw):
    (X, y, mean), (held, y_held, mean_held) = draw(60), draw(200, seed=1)
    alike = PredictionBand().fit(X, y + 10 * mean, validation=(held, y_held + 10 * mean_held))
    flat = PredictionBand().fit(X, y + 10 * mean, validation=(held, y_held - mean_held))
    assert flat.gamma_ > 10 * alike.gamma_
