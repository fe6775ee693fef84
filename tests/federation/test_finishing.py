"""The limits of the finishing step, which docs/finishing.md derives, and its floor."""

import math

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import binom

from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.jobs.calibrate.finishing.blend import Stratum, blend
from fedcp.client.jobs.calibrate.finishing.curves import class_curves
from fedcp.client.jobs.calibrate.finishing.finish import finish
from fedcp.client.jobs.calibrate.finishing.label_mix import LabelMix
from fedcp.client.jobs.calibrate.finishing.shift import PRIOR
from fedcp.common.conformal.task import Task
from fedcp.common.messages.outcome import Outcome, ScoreTable
from fedcp.common.messages.settings import Settings

TASK = Task(classes=("a", "b"))
EDGES = expit(np.linspace(-2, 5, 12))
CENTRES = np.array([-1.0, 0.5])  # a score's log odds are logistic, around its class's centre


def covered(threshold):
    return expit(logit(np.minimum(threshold, 1)) - CENTRES)


def site(labels, rng, harder=0.0, **known):
    labels = np.array(labels, dtype=int)
    scores = expit(CENTRES[labels] + harder + rng.logistic(size=len(labels)))
    outputs = np.where(np.eye(2)[labels], 1 - scores[:, None], scores[:, None])
    return ScoreDataset.from_outputs(TASK, outputs, np.array(TASK.classes)[labels], **known)


def table(rows_each):
    """The counts that so many other rows of each class have on average."""
    return rows_each * np.diff(covered(EDGES[:, None]).T, prepend=0, append=1)


def finished(own, counts, sigma=0.0, sites=(), edges=EDGES, **settings):
    release = ScoreTable(edges=edges.tolist(), counts=counts.tolist(), sigma=sigma, sites=sites)
    return finish(Outcome(task=TASK, settings=Settings(**settings), release=release), "own", own)


def split_conformal(scores, alpha):
    return np.sort(scores)[math.ceil((len(scores) + 1) * (1 - alpha) - 1e-9) - 1]


@pytest.mark.parametrize("rows", [19, 25, 64, 300])
@pytest.mark.parametrize("sigma", [0.0, 1e4])
def test_with_no_others_it_is_split_conformal(rows, sigma):
    for seed in range(5):
        own = site(np.arange(rows) % 2, np.random.default_rng(seed))
        found = finished(own, own.rows.histogram(EDGES), sigma, sites=("own",))
        for alpha in (0.1, 0.2):
            assert found.at_alpha(alpha).threshold == split_conformal(own.rows.scores, alpha)


@pytest.mark.parametrize("mix", [(0.9, 0.1), (0.2, 0.8)])
def test_with_endless_others_and_no_noise_it_is_the_weighted_quantile(mix):
    own = site([], np.random.default_rng(0), label_counts=np.rint(1e6 * np.array(mix)))
    found = finished(own, table(1e9))
    for alpha in (0.05, 0.1, 0.3):
        coverage = mix @ covered(found.at_alpha(alpha).threshold)
        assert coverage == pytest.approx(1 - alpha, abs=0.06 * alpha)  # the grid's step
    by_class = finished(own, table(1e9), class_conditional=True)
    np.testing.assert_allclose(covered(by_class.thresholds), 0.9, atol=0.005)


@pytest.mark.parametrize("rows", [19, 25, 64, 300])
def test_as_the_others_error_grows_the_blend_becomes_split_conformal(rows):
    others = class_curves(table(1000), 0.0)
    others = others._replace(covariance=1e20 * others.covariance)
    for seed in range(5):
        own = site(np.arange(rows) % 2, np.random.default_rng(seed)).rows
        stratum = Stratum(own, EDGES, others, LabelMix(own.counts / rows, rows, ()))
        found, _ = blend(TASK, stratum, PRIOR, np.array([0.1, 0.2]))
        assert found.tolist() == [split_conformal(own.scores, alpha) for alpha in (0.1, 0.2)]


@pytest.mark.parametrize(("other_rows", "most"), [(0, 0.8), (19, 0.85), (100, 0.82), (2000, 0.8)])
def test_mean_coverage_is_right_at_19_rows(other_rows, most):
    """Few other rows may raise it, by no more than split conformal's own 1/(n + 1)."""
    rng, coverage = np.random.default_rng(0), []
    for _ in range(300):
        own, others = (site([0] * rows, rng) for rows in (19, other_rows))
        found = finished(own, others.rows.histogram(EDGES), alpha=0.2)
        coverage.append(covered(found.threshold)[0])
    slack = 3 * np.std(coverage) / 300**0.5 + 0.004  # three standard errors, and the grid's step
    assert 0.8 - slack <= np.mean(coverage) <= most + slack


def test_the_own_rows_count_once():
    own = site(np.arange(80) % 2, np.random.default_rng(0))
    inside = finished(own, table(30) + own.rows.histogram(EDGES), sites=("own",))
    np.testing.assert_allclose(inside.table, finished(own, table(30)).table)


def test_a_site_leans_on_itself_as_its_rows_outweigh_the_table():
    def weight(rows, sigma, harder=0.0):
        own = site(np.arange(rows) % 2, np.random.default_rng(1), harder)
        return finished(own, table(1000), sigma, class_conditional=True).own_weight

    assert weight(100, 0) < 0.4 < 0.7 < weight(100, 300)
    assert weight(10_000, 0) > 0.8
    assert weight(100, 0, harder=1.5) > 0.7


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("rows", [6, 40, 300])
def test_no_table_takes_a_threshold_below_the_floor(rows, by_class):
    """The server knows the site's rows, and claims that nobody's scores lie above its edges."""
    rng, binding = np.random.default_rng(0), 0
    own = site(np.arange(2 * rows) % 2, rng)
    samples = [own.rows.of_group(0), own.rows.of_group(1)] if by_class else [own.rows.ordered]
    n = len(samples[0])
    rank = np.flatnonzero(binom.cdf(np.arange(n + 1) - 1, n, 0.9) <= 0.01).max()
    lowest = np.array([scores[rank - 1] for scores in samples])
    for top in np.quantile(own.rows.scores, np.linspace(0.05, 0.95, 10)):
        edges = top * np.array([0.9, 1])
        for counts in (1e9 * np.array([[9, 1, 0]] * 2), rng.normal(0, 1e6, (2, 3))):
            found = finished(own, counts, edges=edges, class_conditional=by_class)
            assert (found.thresholds >= lowest).all()
            np.testing.assert_allclose(found.floor, rank / (n + 1))
            binding += (found.thresholds == lowest).any()
    assert binding or rows > 6  # with more rows the shift check may give the lie away first


@pytest.mark.parametrize(("guarantee", "needed"), [("approximate", 19), ("high-probability", 59)])
def test_a_level_out_of_reach_says_how_many_cases_it_needs(guarantee, needed):
    settings = Settings(
        method="local", class_alpha={"b": 0.05}, class_conditional=True, guarantee=guarantee
    )

    def with_cases(cases):
        own = site([0] * 100 + [1] * cases, np.random.default_rng(0))
        return finish(Outcome(task=TASK, settings=settings, release=None), "own", own)

    assert np.isfinite(with_cases(needed).thresholds).all()
    wanted = f"This site would need {needed} cases to certify 95% for 'b' (it has {needed - 1})."
    assert wanted in with_cases(needed - 1).notes
