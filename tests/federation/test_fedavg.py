import math

import numpy as np
import pytest

from fedcp.simulations import simulate
from fedcp.simulations.demo import demo_sites
from support.populations import classifier, from_probabilities, trials


def gaps_to_the_central_quantile(population, **settings):
    """Return each site's true coverage, less that of a weighted quantile worked out here."""
    scores, labels, classes = population.scores, population.truth, population.outputs.shape[1]
    sites = list(trials(population, [1500] * 5, 1, method="dp-fedavg", **settings))
    pool = np.concatenate([rows for _, _, rows in sites])
    pool = pool[np.argsort(scores[pool])]
    gaps = []
    for site, chances, rows in sites:
        own, everyone = (np.bincount(labels[r], minlength=classes) for r in (rows, pool))
        weights = own / np.maximum(everyone, 1)
        mass = np.cumsum(weights[labels[pool]])
        central = scores[pool][np.searchsorted(mass, 0.9 * (mass[-1] + weights.max()))]
        gaps.append(chances @ (scores <= site.threshold) - chances @ (scores <= central))
    return np.abs(gaps)


@pytest.mark.parametrize("name", ["portal", "letter", "cifar10"])
def test_with_no_noise_it_finds_the_weighted_quantile_of_real_outputs(reference_data, name):
    population = from_probabilities(reference_data / f"{name}_probabilities.csv.gz")
    assert gaps_to_the_central_quantile(population, epsilon=math.inf).max() <= 0.003


@pytest.mark.parametrize(("signal", "accuracy"), [(1.35, 0.45), (4.5, 0.98)])
def test_the_defaults_suit_weak_and_confident_classifiers(signal, accuracy):
    population = classifier(signal)
    right = population.outputs.argmax(axis=1) == population.truth
    assert right.mean() == pytest.approx(accuracy, abs=0.02)
    assert gaps_to_the_central_quantile(population, epsilon=math.inf).max() <= 0.003


def test_local_steps_converge_too():
    settings = {"epsilon": math.inf, "local_steps": 3, "rounds": 40}
    assert gaps_to_the_central_quantile(classifier(2.5), **settings).max() <= 0.01


def test_the_servers_threshold_is_used_as_it_is_unless_finishing_is_asked():
    population = classifier(2.5, rows=3000)
    sites = {n: (population.outputs[i::3], population.truth[i::3]) for i, n in enumerate("abc")}
    plain = simulate(sites, method="dp-fedavg", rounds=12, seed=0)
    finished = simulate(sites, method="dp-fedavg", rounds=12, seed=0, finish=True)
    assert [r["query"] for r in plain.report["rounds"]].count("pinball-gradient") == 12
    for name, threshold in plain.report["thresholds"].items():
        assert plain.sites[name].threshold == threshold != finished.sites[name].threshold
        assert finished.sites[name].stays_at_site
        assert not plain.sites[name].stays_at_site


def test_on_the_demo_every_site_is_covered_where_pooling_fails_one():
    coverage = {"dp-fedavg": [], "auto": [], "pooled": []}
    for seed in range(20):
        demo = demo_sites(seed)
        for method, found in coverage.items():
            result = simulate(demo.calibration, classes=demo.classes, method=method, seed=seed)
            found.append([site["coverage"] for site in result.evaluate(demo.held_out).values()])
    means = {method: np.mean(found, axis=0) for method, found in coverage.items()}
    assert np.abs(means["dp-fedavg"] - 0.9).max() <= 0.02
    assert np.abs(means["auto"] - 0.9).max() <= 0.02
    assert means["pooled"].min() == pytest.approx(0.8, abs=0.02)
