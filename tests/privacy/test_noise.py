import math

import numpy as np
import opendp.prelude as dp
import pytest
from scipy import stats

from fedcp.common.privacy.noise import SecureNoise, SeededNoise, noise_scale

DRAWS = 12_000


def fits(draws, scale):
    """Test against the discrete Gaussian's own mass function, at a level near 1e-8.

    The real sampler takes no seed. A scale 10% off lies 14 standard errors away.
    """
    support = np.arange(-12 * scale, 12 * scale + 1)
    mass = np.exp(-(support**2) / (2 * scale**2))
    mass /= mass.sum()
    variance = mass @ support**2
    z = (np.mean(draws**2.0) - variance) / math.sqrt((mass @ support**4 - variance**2) / DRAWS)
    cuts = scale * np.arange(-2.5, 3, 0.5) + 0.5
    seen = np.bincount(np.searchsorted(cuts, draws), minlength=12)
    expected = DRAWS * np.bincount(np.searchsorted(cuts, support), mass)
    return abs(z) < 6 and stats.chisquare(seen, expected).pvalue > 1e-8


@pytest.mark.parametrize("make", [SecureNoise, lambda: SeededNoise(np.random.default_rng(0))])
@pytest.mark.parametrize(("factor", "accepted"), [(1, True), (0.9, False), (1.1, False)])
def test_the_sampler_has_the_scale_asked_and_no_other(make, factor, accepted):
    values = np.arange(DRAWS) * 2**40
    draws = make().add(values, 20 * factor) - values
    assert draws.dtype == np.int64
    assert fits(draws, 20) == accepted


def test_the_real_sampler_ignores_seeds():
    def draw():
        np.random.seed(0)  # noqa: NPY002
        return SecureNoise().add(np.zeros(8, dtype=int), 1e6).tolist()

    assert draw() != draw()


@pytest.mark.parametrize("rho", [1e-6, 0.02, 30])
def test_the_scale_costs_what_opendp_says(rho):
    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T="i64")
    cost = dp.m.make_gaussian(*space, scale=noise_scale(2**20, rho)).map(2**20)
    assert rho * (1 - 1e-6) < cost <= rho


def test_the_honest_shares_add_up_to_the_full_noise():
    assert 7 * noise_scale(2**20, 0.02, shares=7) ** 2 == pytest.approx(2**40 / 0.04)
    assert noise_scale(1, 1e6, shares=1000) >= 16
