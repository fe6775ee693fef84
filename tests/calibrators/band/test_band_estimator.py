"""Awkward data, bad input, scikit-learn's conventions, and saved states."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from fedcp.client.calibrators import BandOutlierWarning, PredictionBand
from fedcp.common.errors import InputError
from fedcp.common.files.documents import to_json

pytestmark = pytest.mark.filterwarnings("error", "ignore:3 calibration rows are too few")


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("own_mean", [False, True])
@pytest.mark.parametrize("columns", [1, 3])
def test_the_band_scales_with_the_targets(draw, scale, own_mean, columns):
    X, y, mean = draw(40, columns)

    def fit(size):
        predictions = None if own_mean else size * mean
        band = PredictionBand(delta=0).fit(X, size * y, predictions)
        return band.objective_ / size**2, band.predict_interval(X, predictions) / size

    for scaled, plain in zip(fit(scale), fit(1), strict=True):
        np.testing.assert_allclose(scaled, plain, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("settings", [{"center": True}, {}])
def test_targets_far_from_zero(draw, settings):
    (X, y, _), (held, y_held, _) = draw(200), draw(200, seed=1)
    far, near = (
        PredictionBand(**settings).fit(X, y + shift).conformalize(held, y_held + shift)
        for shift in (1e4, 0)
    )
    assert np.diff(far.predict_interval(X)).mean() < 1.3 * np.diff(near.predict_interval(X)).mean()


@pytest.mark.parametrize("kernel", ["linear", "polynomial", "rbf"])
def test_duplicate_rows_change_nothing(draw, kernel):
    X, y, _ = draw(30, 2)
    band = PredictionBand(gamma=1, mean_gamma=1, variance_gamma=1, variance_kernel=kernel)
    once = band.fit(X, y).objective_
    assert band.fit(np.tile(X, (9, 1)), np.tile(y, 9)).objective_ == pytest.approx(once, rel=1e-5)


def test_constant_columns(draw):
    X, y, mean = draw(30)
    padded = np.column_stack([X, np.full(30, 7), np.zeros(30)])
    assert PredictionBand().fit(padded, y).objective_ == PredictionBand().fit(X, y).objective_
    flat = PredictionBand().fit(padded[:, 1:], y, mean)
    assert flat.objective_ == pytest.approx(((y - mean) ** 2).max(), rel=1e-5)


@pytest.mark.parametrize("own_mean", [False, True])
@pytest.mark.parametrize("size", [100, 1e7])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_one_outlier_is_named(draw, own_mean, size, kernel):
    X, y, mean = draw(80)
    y[17] += size
    with pytest.warns(BandOutlierWarning, match="row 17 "):
        band = PredictionBand(variance_kernel=kernel).fit(X, y, None if own_mean else mean)
    assert band.outlier_ == 17


def test_clean_rows_hold_no_outlier(draw):
    assert {PredictionBand().fit(*draw(60, seed=seed)).outlier_ for seed in range(30)} == {None}


@pytest.mark.parametrize(
    "setting",
    [
        {"alpha": 1},
        {"gamma": -1},
        {"mean_kernel": "identity"},
        {"variance_kernel": "cubic"},
        {"variance_gamma": 0},
        {"mean_degree": 1.5},
        {"mean_coef0": -1},
        {"center": "yes"},
        {"max_rank": 0},
        {"variance_floor": np.nan},
        {"calibration": "full"},
        {"max_delta": np.inf},
        {"delta": -2},
        {"random_state": "seven"},
    ],
    ids=str,
)
def test_bad_settings_are_named(draw, setting):
    estimator = PredictionBand(**setting)
    with pytest.raises(InputError, match=f"^{next(iter(setting))} "):
        estimator.fit(*draw(20)[:2])


def test_bad_rows_are_named(draw):
    X, y, mean = draw(20, 2)
    around, own = PredictionBand().fit(X, y, mean), PredictionBand(gamma=1).fit(X, y)
    square = PredictionBand(variance_kernel="polynomial")
    through_zero = PredictionBand(variance_kernel="linear", variance_coef0=0)
    for message, call in {
        "y holds nan at row 0": lambda: square.fit(X, y * np.nan),
        "y has 19 rows": lambda: square.fit(X, y[1:]),
        "at least one row": lambda: square.fit(X[:0], y[:0]),
        "rescale": lambda: square.fit(X, y * 1e200),
        "overflows at row": lambda: square.fit(X * 1e200, y, mean),
        "overflows at row 0": lambda: square.fit(X, y, mean).variance(X * 1e200),
        "validation must be a pair": lambda: square.fit(X, y, validation=X),
        "reach row 0 .* variance_coef0": lambda: through_zero.fit(X - X[0], y),
        "raise max_rank": lambda: PredictionBand(variance_gamma=1e6, max_rank=3).fit(X, y),
        "X has 1 columns": lambda: own.variance(X[:, :1]),
        "needs them here": lambda: around.predict_interval(X),
        "takes no predictions": lambda: own.conformalize(X, y, mean),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_clone_is_unfitted_and_inputs_are_left_alone(draw):
    X, y, _ = draw(20)
    X.flags.writeable = y.flags.writeable = False
    band = PredictionBand(0.2, variance_gamma=0.5).fit(X, y)
    copy = clone(band)
    assert copy.get_params() == band.get_params()
    for method in (copy.predict, copy.variance, copy.predict_interval):
        with pytest.raises(NotFittedError):
            method(X)
    assert copy.fit(X, y).objective_ == band.objective_


def test_columns_are_matched_by_name(draw):
    X, y, _ = draw(20, 2)
    frame = pd.DataFrame(X, columns=["dose", "age"], index=range(5, 25))
    band = PredictionBand.from_state(PredictionBand(gamma=1).fit(frame, y).get_state())
    np.testing.assert_array_equal(band.variance(frame[["age", "dose"]]), band.variance(X))
    with pytest.raises(InputError, match="lacks the column 'age'"):
        band.variance(frame.rename(columns={"age": "weight"}))


@pytest.mark.parametrize("kernel", ["rbf", "polynomial", "identity"])
@pytest.mark.parametrize("own_mean", [False, True])
@pytest.mark.parametrize("held", [3, 30])
def test_state_survives_json(draw, kernel, own_mean, held):
    X, y, mean = draw(50, 2)

    def part(rows):
        return X[rows], y[rows], None if own_mean else mean[rows]

    band = PredictionBand(variance_kernel=kernel, center=True).fit(*part(slice(20)))
    text = to_json(band.conformalize(*part(slice(20, 20 + held))).get_state())
    restored = PredictionBand.from_state(json.loads(text))
    given = part(slice(None))[2]
    assert (restored.predict_interval(X, given) == band.predict_interval(X, given)).all()
    assert to_json(restored.get_state()) == text


def test_version_one_state_still_opens(fixtures):
    saved = json.loads((fixtures / "band_state_v1.json").read_text())
    intervals = PredictionBand.from_state(saved["state"]).predict_interval(saved["X"])
    np.testing.assert_allclose(intervals, saved["intervals"], rtol=1e-9)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(state_version=2), "upgrade fedcp"),
        (lambda state: state.pop("band"), "'band' is missing"),
        (lambda state: state["band"].pop("roots"), "roots"),
        (lambda state: state["band"]["mean"]["weights"].pop(), "weights has"),
        (lambda state: state["fitted"].update(threshold_="nan"), "threshold_"),
        (lambda state: state["params"].update(colour=1), "colour"),
    ],
)
def test_damaged_state_is_refused(fixtures, damage, message):
    state = json.loads((fixtures / "band_state_v1.json").read_text())["state"]
    damage(state)
    with pytest.raises(InputError, match=message):
        PredictionBand.from_state(state)
