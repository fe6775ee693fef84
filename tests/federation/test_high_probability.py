import math

import numpy as np
import pytest
from scipy.stats import beta as beta_law

from fedcp.client.jobs.calibrate.finishing.bounds import federated_bound, own_bound
from fedcp.common.conformal.rows import ScoredRows
from fedcp.common.messages.outcome import ScoreTable
from support.populations import classifier, measure, trials

POPULATION = classifier(2.5, classes=3, rows=6000)
MODE = {"guarantee": "high-probability", "beta": 0.1}


@pytest.mark.parametrize("rows", [21, 22, 100, 1000])
def test_the_own_bound_is_the_lowest_score_that_the_beta_law_allows(rows):
    held = ScoredRows(np.arange(1.0, rows + 1), np.zeros(rows, dtype=int), 1)
    safe = [k for k in range(1, rows + 1) if beta_law.cdf(0.9, k, rows + 1 - k) <= 0.1]
    assert own_bound(held, 0.1, 0.1, by_class=False) == min(safe, default=math.inf)


@pytest.mark.parametrize("sigma", [0, 8])
@pytest.mark.parametrize("by_class", [False, True])
def test_the_federated_bound_rarely_certifies_an_edge_that_just_undercovers(sigma, by_class):
    tails = np.array([[0.101] * 2 if by_class else [0.18, 0.022], [0.02, 0.002]]).T
    cells = -np.diff(tails, prepend=1, append=0, axis=1)
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        counts = rng.multinomial(3000, cells) + rng.normal(0, sigma, cells.shape)
        table = ScoreTable(edges=(0.3, 0.6), counts=counts.tolist(), sigma=sigma, sites=("a",))
        labels = None if by_class else rng.multinomial(200, [0.5, 0.5]).astype(float)
        found.append(federated_bound(table, labels, 0.1, 0.1).min())
    assert np.mean(np.array(found) == 0.3) <= 0.1
    assert np.isfinite(found).all()


def test_at_most_beta_of_the_sites_undercover():
    found = measure(POPULATION, [200] * 5, 200, **MODE)
    assert np.mean(found.coverage < 0.9) <= 0.1
    assert np.mean(found.alone < 0.9) > 0.3
    assert found.coverage.mean() < 0.94


def test_a_site_too_small_to_certify_alone_gets_a_threshold():
    sizes = [15, 5000, 5000, 5000]
    with_others = [*trials(POPULATION, sizes, 20, epsilon=3, **MODE)][::4]
    alone, _, _ = next(trials(POPULATION, sizes, 1, method="local", **MODE))
    assert alone.threshold == math.inf
    assert np.mean([site.threshold < 1 for site, _, _ in with_others]) >= 0.7
    for site, chances, _ in with_others:
        assert site.guarantee == "high-probability"
        assert chances @ (POPULATION.scores <= site.threshold) >= 0.9
