"""The protocol with real site code: estimates, error bars, owners' terms and ledgers."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fedcp.client.jobs.survey.blocks import blocks_of, units_of
from fedcp.client.jobs.survey.dataset import Allowance, SurveyDataset
from fedcp.client.local import LocalCalibrator
from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.common.conformal.layout import CALIBRATORS
from fedcp.common.errors import InputError, ProtocolError, RefusalError
from fedcp.common.messages.request import Request
from fedcp.common.queries import UNIT
from fedcp.common.queries.block_vectors import Audit
from fedcp.common.queries.survey import SurveyTask
from fedcp.server.federation import Federation, NoisySum
from fedcp.server.jobs.survey.estimates import estimates
from fedcp.server.jobs.survey.protocol import survey, wording
from fedcp.simulations.runtimes.inprocess import DirectCalls, simulated_sites
from support.surveys import (
    GROUPED,
    TASK,
    exact_sum,
    noisy_line,
    query_of,
    settings_of,
    survey_in_process,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*likely to drown")

NAMES = ("a", "b", "c", "d")
EVERYTHING = Allowance(calibrators=CALIBRATORS)


@pytest.fixture(scope="module")
def datasets():
    return {
        name: SurveyDataset(GROUPED, noisy_line(2000, i), EVERYTHING)
        for i, name in enumerate(NAMES)
    }


def small_sites(settings, offers=(EVERYTHING,) * 4):
    held = {n: SurveyDataset(TASK, noisy_line(200, i), offers[i]) for i, n in enumerate(NAMES)}
    return simulated_sites(held, settings, np.random.default_rng(0))


def surveyed(sites, settings, drop_at=None):
    return survey(Federation(DirectCalls(sites, drop_at), list(sites), settings), TASK, settings)


def test_without_noise_the_report_is_the_plain_audit_of_the_deployed_calibrator():
    fitted, rows = LocalCalibrator.fit("stable", noisy_line(500, 1), TASK), noisy_line(300)
    held = {"a": SurveyDataset(GROUPED, rows, Allowance(deployed=[fitted]))}
    settings = settings_of("stable", mode="deployed", epsilon=math.inf, max_width=20)
    report = survey_in_process(held, GROUPED, settings, None)
    (lower, upper), y = fitted.intervals(rows).T, rows.targets
    covered, result = (lower <= y) & (y <= upper), report["calibrators"]["stable"]

    def pinball(quantile, level):
        return np.maximum(level * (y - quantile), (level - 1) * (y - quantile)).mean()

    assert report["coverage"] == pytest.approx(covered.mean(), abs=1e-4)
    assert report["mean_size"] == pytest.approx((upper - lower).mean(), rel=1e-4)
    loss = pinball(lower, 0.05) + pinball(upper, 0.95)
    assert report["pinball_loss"] == pytest.approx(loss, rel=1e-4)
    counts = np.histogram(upper - lower, [*np.linspace(0, 20, 9), np.inf])[0]
    shares = [part["estimate"] for part in result["size_histogram"]]
    assert shares == pytest.approx(counts / 300, abs=1e-4)
    for group, value in result["group_coverage"].items():
        assert value["estimate"] == pytest.approx(covered[rows.groups == group].mean(), abs=1e-4)
    low, high = result["measures"]["coverage"]["interval"]
    assert high - low == pytest.approx(2 * 1.96 * covered.std(ddof=1) / 300**0.5, rel=0.01)
    assert "Only the audited rows are protected" in result["protected"]


def test_every_calibrator_covers_near_its_target_in_blocks(datasets):
    """2,400 audited rows give a standard error under 0.01."""
    settings = settings_of(*CALIBRATORS, epsilon=math.inf)
    report = survey_in_process(datasets, GROUPED, settings, None)
    for name, result in report["calibrators"].items():
        assert 0.88 <= result["coverage"] <= 0.95, name
        assert result["usable_blocks"]["estimate"] == pytest.approx(80, abs=0.01)
        assert (result["blocks"], result["block_rows"]) == (80, 100)
        assert "Every row is protected" in result["protected"]
    assert "not the calibrator that a site deploys" in report["calibrators"]["band"]["measured"]
    assert report["coverage"] == report["calibrators"]["stable"]["coverage"]


def bars_of(result):
    return [
        *result["measures"].values(),
        *result["group_coverage"].values(),
        max(result["size_histogram"], key=lambda part: part["from"] == 2),
    ]


@pytest.mark.parametrize("aggregation", ["secure", "plain"])
def test_over_200_runs_the_bars_hold_the_noise_free_value_at_their_rate(datasets, aggregation):
    """A rate of 0.95 has the standard error 0.015 here, and 0.006 over the six measures."""
    settings, rng = (
        settings_of("stable", epsilon=8, aggregation=aggregation),
        np.random.default_rng(0),
    )
    exact = survey_in_process(datasets, GROUPED, settings_of("stable", epsilon=math.inf), None)
    truths, held = [bar["estimate"] for bar in bars_of(exact["calibrators"]["stable"])], []
    for _ in range(200):
        result = survey_in_process(datasets, GROUPED, settings, rng)["calibrators"]["stable"]
        lows, highs = np.transpose([bar["noise_interval"] for bar in bars_of(result)])
        held.append((lows <= truths) & (truths <= highs))
    assert np.mean(held, axis=0).min() >= 0.905
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("sigma", [0.0, 0.5, 3.0])
def test_the_wider_bars_hold_the_mean_of_the_population(sigma):
    """500 draws of 60 blocks give the rate a standard error of 0.01."""
    query, rng, held = query_of("stable", 60), np.random.default_rng(0), 0
    ones, nowhere, vectors = np.ones(10), np.full(10, -1), query.vectors
    kinds = [vectors.vector(Audit(np.arange(10) < k, ones, ones, nowhere)) for k in (6, 9, 10)]
    for counts in rng.multinomial(60, [0.2, 0.4, 0.4], 500):
        total = counts @ np.array(kinds) / UNIT + sigma * rng.normal(size=query.length)
        low, high = estimates(query, NoisySum(total, sigma, ()))["measures"]["coverage"]["interval"]
        held += low <= 0.88 <= high
    assert 0.92 <= held / 500 <= (0.98 if sigma < 1 else 1)


def test_a_survey_charges_each_ledger_its_epsilon_and_a_second_is_refused():
    settings = settings_of("stable", "online", epsilon=2)
    sites = {
        n: replace(s, ledger=MemoryLedger(Budget(2))) for n, s in small_sites(settings).items()
    }
    report = surveyed(sites, settings)
    for name, site in sites.items():
        assert site.ledger.epsilon() == pytest.approx(2, rel=1e-6)
        assert site.ledger.epsilon() == report["privacy"][name]["epsilon"]
    with pytest.raises(ProtocolError, match="budget"):
        surveyed(sites, settings)
    assert [len(site.ledger.entries()) for site in sites.values()] == [3] * 4


def test_each_site_runs_only_what_its_owner_allows():
    settings = settings_of("stable", "online", "band", epsilon=4)
    both, one = Allowance(calibrators=["stable", "online"]), Allowance(calibrators=["stable"])
    sites = small_sites(settings, [both, both, one, Allowance(calibrators=[])])
    report = surveyed(sites, settings)
    ran = {name: result["sites"] for name, result in report["calibrators"].items()}
    assert ran == {"stable": ["a", "b", "c"], "online": ["a", "b"]}
    assert report["skipped"] == {"band": "no site offers it"} and not report["dropped"]
    assert [r["aggregation"] for r in report["rounds"]] == ["plain", "secure", "plain"]
    assert [len(site.ledger.entries()) for site in sites.values()] == [3, 3, 2, 1]
    assert "different sites are not compared" in report["ranking"]["statement"]


def test_a_survey_goes_on_without_a_site_that_falls_silent():
    settings = settings_of("stable", "online", epsilon=4)
    report = surveyed(small_sites(settings), settings, drop_at={"b": 1})
    assert list(report["dropped"]) == ["b"] and report["repeated_rounds"] == 1
    assert [result["sites"] for result in report["calibrators"].values()] == [["a", "c", "d"]] * 2
    assert report["privacy"]["a"]["epsilon"] > 4


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (query_of("stable", 2, max_blocks=201), "at most 200 blocks"),
        (query_of("stable", 2, block_rows=101), "at most 100 rows"),
        (query_of("stable", 2, mode="deployed"), "not opted in"),
        (query_of("band", 2), "does not offer band"),
        (query_of("stable", 2, GROUPED), "differ from this site's"),
    ],
)
def test_a_request_beyond_the_owners_terms_is_refused_free_of_charge(query, reason):
    offer = Allowance(calibrators=["stable"], max_blocks=200, max_block_rows=100)
    site = small_sites(settings_of("stable"), [offer] * 4)["a"]
    request = Request(run="r", round=0, query=query, rho=1, aggregation="plain", participants=["a"])
    with pytest.raises(RefusalError, match=reason):
        site.release(request)
    assert not site.ledger.entries()


@pytest.mark.parametrize("count", [1, 7, 100_000_000])
def test_no_count_of_blocks_raises_the_work_past_the_terms(count):
    rows, terms = noisy_line(2000), query_of("stable", 1, block_rows=30, max_blocks=3).terms
    for in_order in (False, True):
        sizes = [len(block) for block in blocks_of(rows, count, terms, in_order=in_order)]
        assert len(sizes) <= 3 and max(sizes, default=0) <= 60
    assert len(list(units_of(rows, count, terms))) <= 3 * 60


def test_the_order_of_a_tables_rows_changes_no_answer():
    rows, query = noisy_line(300), query_of("stable", 3)
    turned = rows.take(slice(None, None, -1))
    assert np.array_equal(*(exact_sum(SurveyDataset(TASK, r), query) for r in (rows, turned)))


def test_a_deployed_calibrator_is_checked_when_the_site_starts():
    rows = noisy_line(100)
    fitted = LocalCalibrator.fit("stable", rows, TASK)
    with pytest.raises(InputError, match="fitted on these same rows"):
        SurveyDataset(TASK, rows.shuffled(), Allowance(deployed=[fitted]))
    with pytest.raises(InputError, match="reads other columns"):
        SurveyDataset(SurveyTask(numeric=("z",)), noisy_line(100, 1), Allowance(deployed=[fitted]))
    held = SurveyDataset(TASK, noisy_line(100, 1), Allowance(deployed=[fitted]))
    with pytest.raises(RefusalError, match="does not offer"):
        held.check(query_of("stable", 1, mode="deployed", alpha=0.2))


def test_the_report_says_when_the_noise_is_too_large():
    settings = settings_of("stable", "online", epsilon=0.5)
    report = surveyed(small_sites(settings), settings)
    assert "too large to rank" in report["summary"] and not report["ranking"]["clear"]
    assert any("too wide" in caution for caution in report["cautions"])


@pytest.mark.parametrize(
    ("losses", "beats", "words"),
    [
        ((3, 1, 2), ["ba", "bc", "ca"], "from best to worst: b, c, a"),
        ((3, 1, 1.3), ["ba", "ca"], "too large to rank the rest"),
        ((1.2, 1, 1.3), [], "too large to rank the calibrators"),
    ],
)
def test_one_calibrator_beats_another_only_if_their_bars_lie_apart(losses, beats, words):
    results = {
        name: {
            "pinball_loss": loss,
            "sites": NAMES,
            "measures": {"pinball_loss": {"interval": [loss - 0.2, loss + 0.2]}},
        }
        for name, loss in zip("abc", losses, strict=True)
    }
    ranking = wording.ranking(results, noisy=True)
    assert sorted(map("".join, ranking["beats"])) == beats and words in ranking["statement"]
