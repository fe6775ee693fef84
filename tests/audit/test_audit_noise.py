"""The check of the noise, on simulated draws."""

import inspect

import numpy as np
import pytest

from fedcp.simulations.audit import audit
from fedcp.simulations.audit.direct import check_noise

DEFAULTS = {name: given.default for name, given in inspect.signature(audit).parameters.items()}
RUNS, RISK = DEFAULTS["runs"] + 100, (1 - DEFAULTS["confidence"]) / 20 / 2  # of 20 cases


def share_caught(deviations, tries=1000, runs=RUNS, risk=RISK):
    rng, shape = np.random.default_rng(0), (2, runs, len(deviations))
    checks = (check_noise(rng.normal(0, deviations, shape), 1, risk=risk) for _ in range(tries))
    return np.mean([check.noise_at_most < 1 for check in checks])


def test_a_tenth_less_noise_is_caught_in_an_answer_of_one_number():
    assert share_caught([0.9]) >= 0.995


def test_a_tenth_less_noise_in_one_entry_of_16_is_caught():
    assert share_caught([0.9] + [1] * 15, tries=200) >= 0.95


@pytest.mark.parametrize("entries", [1, 4])
def test_the_shortfall_called_detectable_is_caught_95_times_in_100(entries):
    """The standard error is 0.007."""
    shortfall = check_noise(np.ones((2, RUNS, entries)), 1, risk=RISK).detectable_shortfall
    assert share_caught([1 - shortfall] * entries) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("entries", [1, 5])
def test_false_alarms_are_no_more_than_the_risk(entries):
    """The standard error is 0.005. With one entry, the two halves of the test coincide."""
    assert 0.035 < share_caught([1] * entries, tries=3000, runs=30, risk=0.1) <= 0.1


def test_an_offset_does_not_pass_for_noise():
    noise = np.random.default_rng(0).normal([[[5]], [[-5]]], 0.5, (2, RUNS, 1))
    assert check_noise(noise, 1, risk=RISK).noise == pytest.approx(0.5, abs=0.03)
