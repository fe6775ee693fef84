"""The confidence bound, against mechanisms whose true ε is known."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binomtest, norm

from fedcp.common.privacy.accounting import Event, Spending, rho_for
from fedcp.simulations.audit.bounds import gather_evidence


def gaussian_epsilon(shift, delta):
    """The exact curve of the Gaussian mechanism (Balle and Wang, 2018)."""

    def excess(epsilon):
        low, high = -shift / 2 - epsilon / shift, shift / 2 - epsilon / shift
        return norm.cdf(high) - np.exp(epsilon) * norm.cdf(low) - delta

    return brentq(excess, 0, 50)


def test_perfect_separation_gives_clopper_and_pearsons_bound():
    evidence = gather_evidence(np.zeros((300, 1)), np.ones((300, 1)), [1.0], pilot=100, risk=0.088)
    low = binomtest(200, 200).proportion_ci(1 - 2 * 0.088 / 88).low  # 88 bounds share the risk
    assert evidence.epsilon(0.05) == pytest.approx(np.log((low - 0.05) / (1 - low)))


def test_the_bound_approaches_the_gaussian_mechanisms_epsilon_from_below():
    rng, hint = np.random.default_rng(0), np.array([0.6, 0.8, 0])
    first, second = rng.normal(size=(2, 100_000, 3))
    bound = gather_evidence(first, second + hint, hint, pilot=1000, risk=0.01).epsilon(0.05)
    assert 0.93 * gaussian_epsilon(1, 0.05) < bound < gaussian_epsilon(1, 0.05)


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_the_bound_is_wrong_no_more_often_than_its_risk(epsilon):
    """Laplace noise meets its ε exactly in each tail. Idle columns tempt the pilot to overfit."""
    rng, hint = np.random.default_rng(1), np.eye(12)[0]
    bounds = [
        gather_evidence(first, second + epsilon * hint, hint, pilot=50, risk=0.1).epsilon(0)
        for first, second in rng.laplace(size=(200, 2, 450, 12))
    ]
    assert np.mean(np.array(bounds) > epsilon) <= 0.1
    assert np.median(bounds) >= 0.4 * epsilon


def test_a_leak_in_either_order_and_off_the_hint_is_found():
    rng = np.random.default_rng(2)
    noise = rng.normal(0, 100, (2, 400, 4))
    first, second = noise - noise.mean(axis=2, keepdims=True)  # the total carries no noise
    for sign in (1, -1):
        hint = np.eye(4)[0]
        assert (
            gather_evidence(first, second + sign * hint, hint, pilot=50, risk=0.01).epsilon(0) > 3
        )


def test_constant_answers_show_nothing():
    same = np.zeros((200, 2))
    assert gather_evidence(same, same, np.zeros(2), pilot=50, risk=0.5).epsilon(1e-6) == 0


@pytest.mark.parametrize(
    ("noise", "runs", "least", "most"),
    [(1, 2000, 0, 0), (1 / 3, 2000, 98, 100), (0.5, 2000, 0, 10), (0.5, 20_000, 98, 100)],
)
def test_how_many_of_100_audits_catch_a_cut_in_the_noise(noise, runs, least, most):
    """This bound alone is blunt. 20 cases share a risk of 1%, half of it for this bound."""
    rng, rho, caught = np.random.default_rng(3), rho_for(1.0, 1e-6), 0
    claimed = Spending().plus(Event(rho, rho)).epsilon(0.05)
    for _ in range(100):
        first, second = rng.normal(0, noise / np.sqrt(2 * rho), (2, 100 + runs, 1))
        evidence = gather_evidence(first, second + 1, [1.0], pilot=100, risk=0.01 / 20 / 2)
        caught += evidence.epsilon(0.05) > claimed
    assert least <= caught <= most
