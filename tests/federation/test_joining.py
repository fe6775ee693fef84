"""Joining against calibrating alone, by Monte Carlo on populations with known coverage.

benchmarks/joining.py measures the same things with more draws.
"""

import math
from dataclasses import replace

import numpy as np
import pytest

from fedcp.common.errors import InputError
from fedcp.simulations import SiteData, simulate
from support.populations import (
    by_class,
    classifier,
    earnings,
    from_probabilities,
    heart,
    measure,
    trials,
)

MIDDLING = classifier(2.5, rows=8000)


@pytest.fixture(scope="module")
def cifar(reference_data):
    return from_probabilities(reference_data / "cifar10_probabilities.csv.gz")


@pytest.mark.parametrize("signal", [1.35, 4.5])
def test_under_label_shift_joining_helps_and_the_check_is_quiet(signal):
    found = measure(classifier(signal, rows=8000), [150] * 20, 20, epsilon=3)
    assert found.ratio <= 0.75
    assert found.coverage.mean() == pytest.approx(0.9, abs=0.005)
    assert found.fired.mean() <= 0.03  # 400 draws at a level of 0.01: four standard errors


@pytest.mark.parametrize("settings", [{"epsilon": 0.1}, {"aggregation": "plain"}])
def test_heavy_noise_does_no_harm(settings):
    found = measure(MIDDLING, [150] * 10, 20, **settings)
    assert found.ratio <= 1.1
    assert found.coverage.mean() >= 0.895


def test_a_site_with_harder_cases_is_told_and_stands_alone():
    found = measure(MIDDLING.distorted(5), [400] * 6, 15, epsilon=3)
    distorted = found.fired[:, ::3] == 1
    assert distorted.mean() >= 0.9
    np.testing.assert_allclose(found.coverage[:, ::3][distorted], found.alone[:, ::3][distorted])
    assert found.ratio <= 1.1


def test_small_sites_are_not_hurt_by_the_distorted_ones_beside_them():
    found = measure(MIDDLING.distorted(3), [100] * 30, 10)
    assert found.ratio <= 1.1
    assert found.fired[:, ::3].mean() >= 0.5


@pytest.mark.parametrize("sizes", [[300, 150, 80, 4], [3000, 200, 200, 200]])
def test_the_check_is_quiet_at_a_site_that_holds_most_of_the_rows(sizes):
    assert measure(MIDDLING, sizes, 150).fired[:, 0].mean() <= 0.035  # three standard errors


def test_finishing_rescues_dp_fedavg_from_such_a_site():
    arguments = MIDDLING.distorted(5), [400] * 6, 15
    settings = {"method": "dp-fedavg", "rounds": 10, "epsilon": 3}
    finished = measure(*arguments, finish=True, **settings)
    assert finished.fired[:, ::3].mean() >= 0.75
    assert finished.ratio <= measure(*arguments, **settings).ratio / 2


def test_a_fired_check_is_in_the_sites_file():
    site, _, _ = next(trials(MIDDLING.distorted(5), [400] * 6, 1, epsilon=3))
    assert site.own_weight == 1
    assert any("shift check fired" in note for note in site.notes)


def test_hospitals_that_differ_in_more_than_labels_are_not_hurt(reference_data):
    population = heart(reference_data / "heart_4hospitals.csv")
    found = measure(population, [220, 220, 90, 150], 60)
    assert found.ratio <= 1.1
    assert found.fired.mean(axis=0).max() >= 0.2


def test_each_class_is_covered_with_smaller_sets_than_alone(cifar):
    coverage, size = by_class(cifar, [100] * 50, 4, epsilon=3)
    assert coverage.min() >= 0.88
    assert size <= by_class(cifar, [100] * 50, 4, method="local")[1] / 2


def test_each_region_of_the_earnings_data_is_covered(reference_data):
    population = earnings(reference_data / "cps_earnings_region.csv.gz")
    found = measure(population, [500] * 4, 15, score="absolute")
    np.testing.assert_allclose(found.coverage.mean(axis=0), 0.9, atol=0.015)


def test_cqr_intervals_cover_at_each_site():
    rng = np.random.default_rng(0)

    def draw(rows, widest):
        spread = rng.uniform(0.5, widest, rows)
        return np.outer(spread, [-1, 1]), rng.normal(0, spread)

    widest = {"a": 1, "b": 3, "c": 9}
    sites = {name: draw(4000, most) for name, most in widest.items()}
    result = simulate(sites, score="cqr", score_range=(-20, 40), target_edges=(-2, 2), seed=0)
    assert result.report["taken_from_rows"] == []
    for found in result.evaluate({n: draw(20_000, most) for n, most in widest.items()}).values():
        assert found["coverage"] == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("rounds", [1, 2])
def test_one_table_serves_every_alpha(rounds):
    sites = list(trials(MIDDLING, [1500] * 6, 2, method="histogram", rounds=rounds, epsilon=3))
    for alpha in (0.02, 0.1, 0.3, 0.5):
        coverage = [c @ (MIDDLING.scores <= site.at_alpha(alpha).threshold) for site, c, _ in sites]
        error = math.sqrt(alpha * (1 - alpha) / 1500)  # of a site alone
        assert np.mean(coverage) == pytest.approx(1 - alpha, abs=1.5 * error)


def test_dp_fedavg_serves_its_own_alpha_only():
    site, _, _ = next(trials(MIDDLING, [300] * 3, 1, method="dp-fedavg", rounds=3, epsilon=8))
    with pytest.raises(InputError, match=r"alpha = 0\.1 only"):
        site.at_alpha(0.2)


@pytest.mark.parametrize("source", ["label_counts", "unlabelled"])
def test_a_site_with_no_labelled_rows_is_served_by_its_label_mix(source):
    hard = np.flatnonzero(MIDDLING.truth < 2)
    sites = {str(i): (MIDDLING.outputs[i::4], MIDDLING.truth[i::4]) for i in range(4)}
    blind = SiteData(np.empty((0, 10)), [])
    known = {"label_counts": {0: 500, 1: 500}, "unlabelled": MIDDLING.outputs[hard]}[source]
    sites |= {"blind": blind, "told": replace(blind, **{source: known})}
    result = simulate(sites, epsilon=3, seed=0).sites
    assert np.mean(MIDDLING.scores[hard] <= result["blind"].threshold) < 0.85
    covered = np.mean(MIDDLING.scores[hard] <= result["told"].threshold)
    assert covered == pytest.approx(0.9, abs=0.02)


def test_auto_says_what_it_picked_from_the_noisy_count():
    def report(rows):
        sites = dict.fromkeys("abcd", (MIDDLING.outputs[:rows], MIDDLING.truth[:rows]))
        return simulate(sites, seed=0).report

    few, many = report(100), report(8000)
    assert len(few["table"]["edges"]) < len(many["table"]["edges"])
    assert f"{len(many['table']['edges']) + 1} bins" in many["summary"]
