"""ACI, PI and PID against plain transcriptions of their definitions."""

import math

import numpy as np
import pytest

from fedcp.client.calibrators import AdaptiveConformal, ConformalPI, ConformalPID
from fedcp.common.conformal.quantiles import conformal_quantile
from fedcp.common.errors import TooFewRowsWarning

SCORES = (np.random.default_rng(0).exponential(size=600) * np.linspace(1, 5, 600)).round(1)


@pytest.mark.parametrize(("rate", "decay"), [(0.013, 0.0), (0.3, 0.6), (3.1, 0.0)])
def test_aci_is_the_conformal_quantile_at_a_moving_level(rate, decay):
    level, expected = 0.1, []
    for step, score in enumerate(SCORES):
        if 0 < level < 1:
            expected.append(conformal_quantile(SCORES[max(0, step - 40) : step], level, warn=False))
        else:
            expected.append(math.inf if level <= 0 else -math.inf)
        level += rate * (step + 1) ** -decay * (0.1 - (score > expected[-1]))
    tracker = AdaptiveConformal(learning_rate=rate, decay=decay, window=40)
    with pytest.warns(TooFewRowsWarning):
        np.testing.assert_array_equal(tracker.run(SCORES), expected)
    assert tracker.level_ == pytest.approx(level)


@pytest.mark.filterwarnings("error")
def test_aci_warns_only_where_scores_are_too_few():
    assert AdaptiveConformal(max_score=50).run(SCORES).max() == 50
    assert AdaptiveConformal().conformalize(SCORES).n_steps_ == 600
    with pytest.warns(TooFewRowsWarning, match="5 calibration rows"):
        AdaptiveConformal().conformalize(SCORES[:5])
    with pytest.warns(TooFewRowsWarning):
        assert AdaptiveConformal().predict() == math.inf


@pytest.mark.parametrize("saturation", [0.05, 2.0])
@pytest.mark.parametrize("gain", [None, 0.0, 3.0])
@pytest.mark.parametrize("scorecaster", [None, np.median])
def test_pi_and_pid_follow_their_definition(scorecaster, gain, saturation):
    tracked, misses, expected = 0.0, 0, []
    for step, score in enumerate(SCORES):
        angle = (misses - 0.1 * step) * math.log(step) / (step * saturation) if step else 0
        integral = (SCORES[:step].max(initial=0) if gain is None else gain) * math.tan(angle)
        if abs(angle) >= math.pi / 2 and gain != 0:
            integral = math.copysign(math.inf, angle)
        forecast = np.median(SCORES[max(0, step - 200) : step]) if scorecaster and step >= 10 else 0
        expected.append(tracked + integral + forecast)
        missed = score > expected[-1]
        misses += missed
        rate = 0.2 * (step + 1) ** -0.3 * np.ptp(SCORES[max(0, step - 19) : step + 1])
        tracked += rate * (missed - 0.1)
    settings = {"learning_rate": 0.2, "gain": gain, "saturation": saturation, "decay": 0.3}
    if scorecaster:
        tracker = ConformalPID(scorecaster=scorecaster, **settings)
    else:
        tracker = ConformalPI(**settings)
    np.testing.assert_allclose(tracker.run(SCORES), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("kind", [AdaptiveConformal, ConformalPI, ConformalPID])
def test_no_settings_cover_at_any_scale(kind, scale):
    assert abs(np.mean(scale * SCORES <= kind().run(scale * SCORES)) - 0.9) < 0.025
