"""Inputs that would give a wrong threshold unannounced."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fedcp.common.errors import TooFewRowsWarning
from fedcp.simulations import SiteData, simulate
from support.populations import classifier

NARROW = {"score": "absolute", "score_range": (0, 5), "target_edges": (50,), "epsilon": 3}
POPULATION = classifier(2.5, classes=4, rows=8000)
OTHERS = {str(i): (POPULATION.outputs[i::4], POPULATION.truth[i::4]) for i in range(4)}


def residuals(rows, spread, middle=50, seed=0):
    rng = np.random.default_rng(seed)
    predictions = middle + rng.uniform(-20, 20, rows)
    return predictions, predictions + rng.normal(0, spread, rows)


WIDE = {name: residuals(800, 5, seed=seed) for seed, name in enumerate("abc")}


@pytest.mark.parametrize("local_steps", [1, 3])
def test_dp_fedavg_gives_infinity_for_a_quantile_beyond_the_range(local_steps):
    with pytest.warns(TooFewRowsWarning, match=r"score_range \(0 to 5\)"):
        result = simulate(WIDE, method="dp-fedavg", local_steps=local_steps, seed=0, **NARROW)
    for site in result.sites.values():
        assert site.threshold == math.inf
        assert "too few rows" not in " ".join(site.notes)


def test_the_range_may_be_too_narrow_for_one_site_only():
    sites = {name: residuals(3000, 1, middle=0, seed=seed) for seed, name in enumerate("abc")}
    sites["odd"] = residuals(600, 4.5, middle=100)
    with pytest.warns(TooFewRowsWarning, match="score_range.* at 'odd', so"):
        result = simulate(sites, method="dp-fedavg", seed=0, **NARROW)
    assert result.sites["a"].threshold == pytest.approx(1.645, abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "histogram", "rounds": 1},
        {"method": "dp-fedavg", "finish": True},
        {"guarantee": "high-probability"},
    ],
)
def test_a_finished_threshold_may_pass_the_range_and_says_so(settings):
    with pytest.warns(TooFewRowsWarning, match="score_range.* at 'few', so"):
        result = simulate(WIDE | {"few": residuals(4, 5)}, seed=0, **NARROW, **settings)
    for name in WIDE:
        assert result.sites[name].threshold == pytest.approx(5 * 1.645, abs=1)
        assert "score_range" in result.sites[name].notes[-1]


def own_site(**extra):
    """A site that meets the hardest class most, with the chance of each row there."""
    chances = np.array([0.7, 0.1, 0.1, 0.1])[POPULATION.truth]
    chances /= chances.sum()
    rows = np.random.default_rng(0).choice(len(chances), 120, p=chances)
    return SiteData(POPULATION.outputs[rows], POPULATION.truth[rows], **extra), chances


@pytest.mark.parametrize(
    ("source", "given"),
    [
        ("label_counts", [100, 100, 100, 5000]),
        ("unlabelled", POPULATION.outputs[POPULATION.truth == 3]),
    ],
)
def test_a_source_that_contradicts_the_own_labels_is_discounted(source, given):
    own, chances = own_site(**{source: given})
    site = simulate(OTHERS | {"own": own}, epsilon=3, seed=0).sites["own"]
    assert chances @ (POPULATION.scores <= site.threshold) == pytest.approx(0.9, abs=0.02)
    assert any(source.replace("_", " ") in note for note in site.notes)


def test_contradicted_counts_lower_no_high_probability_threshold():
    own, chances = own_site(label_counts=[100, 100, 100, 50_000])
    result = simulate(OTHERS | {"own": own}, epsilon=3, guarantee="high-probability", seed=0)
    assert chances @ (POPULATION.scores <= result.sites["own"].threshold) >= 0.9
    assert "label counts contradict" in result.sites["own"].notes[-1]


def test_sources_that_agree_with_the_own_labels_count_in_full():
    own, chances = own_site(label_counts=[7000, 1000, 1000, 1000])
    rows = np.random.default_rng(1).choice(len(chances), 1000, p=chances)
    own = replace(own, unlabelled=POPULATION.outputs[rows])
    site = simulate(OTHERS | {"own": own}, epsilon=3, seed=0).sites["own"]
    assert "contradict" not in " ".join(site.notes)
