import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from opacus.accountants import RDPAccountant
from scipy.optimize import brentq
from scipy.stats import norm

from fedcp.common.errors import InputError
from fedcp.common.privacy.accounting import Event, SampledGaussian, Spending, rho_for

WIDE = [*np.arange(1.1, 11, 0.1), *range(11, 64), *range(64, 1000, 8)]


def spent(*events):
    total = Spending()
    for event in events:
        total = total.plus(event)
    return total


def zcdp(rho, **scope):
    return Event(rho=rho, rho_alone=rho, **scope)


def exact_gaussian_epsilon(rho, delta):
    """Balle and Wang's (2018) formula: no valid accountant may claim less."""
    mu = math.sqrt(2 * rho)

    def excess(epsilon):
        second = math.exp(epsilon + norm.logcdf(-epsilon / mu - mu / 2))
        return norm.cdf(-epsilon / mu + mu / 2) - second - delta

    return brentq(excess, 0, 500)


@pytest.mark.parametrize("epsilon", [0.05, 1, 8, 50])
def test_calibrated_noise_costs_the_epsilon_asked(epsilon):
    rho = rho_for(epsilon, 1e-6)
    assert epsilon * (1 - 1e-6) < spent(zcdp(rho)).epsilon(1e-6) <= epsilon
    assert 0.85 * epsilon < exact_gaussian_epsilon(rho, 1e-6) < epsilon
    peer = RDPAccountant()
    peer.history = [(1 / math.sqrt(2 * rho), 1.0, 1)]
    assert peer.get_epsilon(1e-6, alphas=WIDE) == pytest.approx(epsilon, rel=0.005)


def test_sums_and_subsampled_steps_compose_as_in_opacus():
    ours = spent(zcdp(0.01), Event(sampled=SampledGaussian(0.02, 1.5, 300)), zcdp(0.005))
    peer = RDPAccountant()
    peer.history = [(1 / math.sqrt(0.03), 1.0, 1), (1.5, 0.02, 300)]
    assert ours.epsilon(1e-6) == pytest.approx(peer.get_epsilon(1e-6, alphas=WIDE), rel=0.01)


@given(st.floats(0.01, 100), st.lists(st.floats(0.01, 1), min_size=1, max_size=40))
def test_a_split_budget_never_overspends(epsilon, parts):
    shares = np.array(parts) / sum(parts) * rho_for(epsilon, 1e-6)
    assert spent(*map(zcdp, shares.tolist())).epsilon(1e-6) <= epsilon


def test_parts_of_one_partition_compose_in_parallel_and_partitions_in_series():
    one, two = (spent(zcdp(rho)).epsilon(1e-6) for rho in (0.02, 0.04))
    first = zcdp(0.02, partition="p", part="a")
    assert spent(first, zcdp(0.02, partition="p", part="b")).epsilon(1e-6) == one
    assert spent(first, zcdp(0.02, partition="q", part="b")).epsilon(1e-6) == pytest.approx(two)
    assert spent(first, zcdp(0.02)).epsilon(1e-6) == pytest.approx(two)


def test_nothing_costs_nothing_and_no_noise_costs_everything():
    assert Spending().epsilon(1e-6) == 0
    assert spent(zcdp(math.inf)).epsilon(1e-6) == math.inf


@pytest.mark.parametrize("rho", [-0.1, math.nan])
def test_a_cost_cannot_be_a_refund(rho):
    with pytest.raises(InputError):
        zcdp(rho)


def test_a_budget_is_judged_at_its_own_order_only():
    steps = spent(Event(sampled=SampledGaussian(0.001, 1.0, 100)))
    best = steps.epsilon(1e-6)  # this curve shoots up just past its best order
    assert not steps.fits(1.01 * best, 1e-6)
    assert steps.fits(3 * best, 1e-6)
    rho = rho_for(best, 1e-6)
    assert spent(zcdp(rho)).fits(best, 1e-6)
    assert not spent(zcdp(1.0001 * rho)).fits(best, 1e-6)
