"""Splits keep held-out rows apart, and the generators' truth is the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.simulations.data.draws import Design, Sample, label_mixes
from fedcp.simulations.data.population import Population
from fedcp.simulations.data.sources import source_of


def numbered(labels, sites, persons=None):
    """A population whose rows carry their own numbers."""
    rows = Sample({"probabilities": np.arange(len(labels))[:, None]}, labels, persons=persons)
    return Population("", rows, sites, ("a", "b", "c", "d"))


def numbers(sample):
    return sample.outputs["probabilities"][:, 0].tolist()


@given(st.integers(0, 999), st.sampled_from([None, 0, 0.5, 100]), st.integers(1, 3))
def test_no_site_is_measured_on_a_row_that_any_site_calibrated_on(seed, shift, sites):
    rng = np.random.default_rng(seed)
    labels = rng.choice(4, 150, p=[0.8, 0.15, 0.04, 0.01])
    population = numbered(labels, {"a": 30, "b": 50, "c": 70})
    drawn = population.draw(population.resolve(Design(sites, 20, shift)), 40, rng).values()
    assert [len(site.calibration) for site in drawn] == [20] * sites
    used = {row for site in drawn for row in numbers(site.calibration)}
    for site in drawn:
        assert used.isdisjoint(numbers(site.held_out))
        assert site.held_out.truth.tolist() == labels[numbers(site.held_out)].tolist()
        assert 1 <= site.effective_rows <= len(set(numbers(site.held_out))) + 1e-9


def test_natural_sites_keep_their_own_rows_and_each_person_whole():
    persons = np.arange(100) // 5
    population = numbered(np.zeros(100, dtype=np.int64), {"a": 40, "b": 60}, persons)
    drawn = population.draw(population.resolve(Design()), None, np.random.default_rng(0))
    for name, own in (("a", range(40)), ("b", range(40, 100))):
        site = drawn[name]
        assert sorted(numbers(site.calibration) + numbers(site.held_out)) == list(own)
        assert set(site.calibration.persons).isdisjoint(site.held_out.persons)
        assert len(site.calibration) == len(own) // 2


def test_a_partition_gives_both_parts_one_mix_and_reuses_no_row_while_others_last():
    rng = np.random.default_rng(0)
    population = numbered(rng.integers(4, size=40_000), {"all": 40_000})
    drawn = population.draw(Design(5, 800, 3.0), 800, rng).values()
    mixes = np.array(
        [
            [np.bincount(p.truth, minlength=4) / 800 for p in (s.calibration, s.held_out)]
            for s in drawn
        ]
    )
    assert np.abs(mixes[:, 0] - mixes[:, 1]).max() < 0.08 < mixes[:, 0].std(axis=0).mean()
    assert len({row for site in drawn for row in numbers(site.calibration)}) == 4000


@pytest.mark.parametrize("shift", [0, 0.3, 3])
def test_shift_sets_the_spread_of_the_mixes(shift):
    overall = np.array([0.5, 0.3, 0.2])
    mixes = label_mixes(overall, 20_000, shift, np.random.default_rng(0))
    assert mixes.mean(axis=0) == pytest.approx(overall, abs=0.01)
    assert mixes.var(axis=0) == pytest.approx(
        overall * (1 - overall) * shift / (shift + 3), rel=0.05
    )


@pytest.mark.parametrize(
    ("scenario", "score", "threshold"),
    [("classification", "lac", 0.8), ("regression", "absolute", 1.1), ("regression", "cqr", -0.3)],
)
def test_true_coverage_is_what_many_rows_show(scenario, score, threshold):
    drawn = source_of(None, scenario).draw(Design(3, 1, 10.0), 50_000, np.random.default_rng(0))
    for site in drawn.values():
        rows = site.held_out.for_score(score)
        if score == "lac":
            scores = 1 - rows.outputs[np.arange(50_000), rows.truth]
        else:
            scores = np.maximum(rows.outputs[:, 0] - rows.truth, rows.truth - rows.outputs[:, -1])
        # Four standard errors.
        assert np.mean(scores <= threshold) == pytest.approx(
            site.true_coverage(score, threshold), abs=0.009
        )
        assert site.true_coverage(score, np.inf) == pytest.approx(1)
