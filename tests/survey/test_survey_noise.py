"""A survey warns before the noise drowns it, and shows no noise as a finding."""

import json
import math
import re
import warnings

import numpy as np
import pytest

from fedcp.client.jobs.survey.dataset import SurveyDataset
from fedcp.client.site.release import Site
from fedcp.common.errors import FedcpWarning
from fedcp.common.privacy.accounting import rho_for
from fedcp.server.federation import Federation, NoisySum
from fedcp.server.jobs.survey import page, protocol, wording
from fedcp.server.jobs.survey.estimates import estimates
from fedcp.server.jobs.survey.forecast import warn_of_noise
from fedcp.simulations.runtimes.inprocess import DirectCalls, simulated_sites
from fedcp.simulations.survey import survey
from support.cli import run
from support.surveys import (
    GROUPED,
    TASK,
    noisy_line,
    query_of,
    raw_table,
    saved,
    settings_of,
    survey_in_process,
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    table = raw_table(600).assign(site=np.resize(["a", "b", "c"], 600))
    return saved(table, tmp_path_factory.mktemp("noise") / "rows.csv")


@pytest.fixture(scope="module")
def datasets():
    return {name: SurveyDataset(GROUPED, noisy_line(1000, i)) for i, name in enumerate("abc")}


def forecast(rows, *calibrators, secure=True, **fields):
    """Return the warning for three sites that share these rows, or nothing."""
    sizes, settings = dict.fromkeys("abc", rows / 3), settings_of(*calibrators, **fields)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_noise(TASK, settings, sizes, dict.fromkeys(calibrators, "abc"), secure=secure)
    return "".join(str(warning.message) for warning in caught)


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([\d,.]*\d)"), text)[1].replace(",", ""))


def test_on_one_machine_the_warning_comes_before_any_release(file, monkeypatch):
    monkeypatch.setattr(Site, "release", lambda *_: pytest.fail("budget was spent"))
    with (
        warnings.catch_warnings(action="error", category=FedcpWarning),
        pytest.raises(FedcpWarning, match=r"600 rows.*drown the coverage"),
    ):
        survey([file], "stable")


def test_a_server_warns_after_the_census_and_before_the_rest(datasets):
    settings = settings_of("stable", epsilon=1)
    sites = simulated_sites(datasets, settings, np.random.default_rng(0))
    with (
        warnings.catch_warnings(action="error", category=FedcpWarning),
        pytest.raises(FedcpWarning, match="drown"),
    ):
        protocol.survey(Federation(DirectCalls(sites), list(sites), settings), GROUPED, settings)
    for site in sites.values():
        (entry,) = site.ledger.entries()
        assert entry.event.rho == pytest.approx(0.03 * rho_for(1, 1e-6))


@pytest.mark.parametrize("mode", ["blocks", "deployed"])
@pytest.mark.parametrize("epsilon", [0.02, 0.1])
def test_each_remedy_is_enough_and_half_of_it_is_not(mode, epsilon):
    terms = {"mode": mode, "epsilon": epsilon}
    said = forecast(1200, "stable", "band", **terms)
    more, rows = number("ε of about #", said), number("or about # rows", said)
    terms["max_blocks"] = int(number("max_blocks of #", said)) if "max_blocks" in said else 200
    for part in (1, 0.5):
        assert bool(forecast(part * rows, "stable", "band", **terms)) == (part < 1)
        assert bool(forecast(1200, "stable", "band", mode=mode, epsilon=part * more)) == (part < 1)


def test_fewer_calibrators_are_offered_where_they_are_enough():
    assert "fewer calibrators (1 at most)" in forecast(6000, "stable", "band", "online", epsilon=5)
    assert not forecast(6000, "stable", epsilon=5)
    assert "not enough" in forecast(600, "stable", "band", epsilon=5)
    assert not forecast(30, "stable", epsilon=math.inf)


@pytest.mark.filterwarnings("ignore:.*drown")
@pytest.mark.parametrize("aggregation", ["secure", "plain"])
@pytest.mark.parametrize(("epsilon", "lost"), [(2, True), (9, False)])
def test_the_forecast_agrees_with_the_report(datasets, aggregation, epsilon, lost):
    settings = settings_of("stable", epsilon=epsilon, aggregation=aggregation)
    report = survey_in_process(datasets, GROUPED, settings, np.random.default_rng(0))
    said = forecast(3000, "stable", epsilon=epsilon, secure=aggregation == "secure")
    assert ("coverage" in said) == ("coverage" in wording.drowned(report["calibrators"]["stable"]))
    assert ("coverage" in said) == lost


def test_a_coverage_that_is_shown_is_within_10_points_and_clipping_hides_no_noise():
    """Of about 600 shown, 5% may miss, with a standard error of 1%."""
    query, rng, errors = query_of("stable", 40), np.random.default_rng(0), []
    exact = 40 * query.vectors.weights[0] * np.eye(query.length)[0]
    for sigma in np.geomspace(1, 8, 1500):
        noisy = NoisySum(exact + sigma * rng.normal(size=query.length), sigma, ())
        coverage = estimates(query, noisy)["measures"]["coverage"]
        errors += [] if coverage["mostly_noise"] else [abs(coverage["estimate"] - 0.9)]
    assert 400 < len(errors) < 800 and np.mean(np.array(errors) > 0.1) < 0.05
    exact[1] = 25  # so far above the range that both ends of the interval are clipped to 1
    coverage = estimates(query, NoisySum(exact, 3.0, ()))["measures"]["coverage"]
    assert coverage["noise_interval"] == [1, 1] and coverage["mostly_noise"]


def test_a_loss_that_is_mostly_noise_is_not_ranked():
    results = {
        name: {
            "pinball_loss": loss,
            "sites": ["a"],
            "measures": {"pinball_loss": {"interval": [loss, loss], "mostly_noise": name == "a"}},
        }
        for name, loss in zip("abc", (0, 2, 1), strict=True)
    }
    ranking = wording.ranking(results, noisy=True)
    assert (ranking["order"], ranking["unranked"]) == (["c", "b", "a"], ["a"])
    assert ranking["beats"] == [("c", "b")] and not ranking["clear"]


def test_the_command_warns_once_and_shows_no_drowned_figure(file, tmp_path):
    done = run("survey", file, "--calibrator", "stable", "--seed", 0, "--out", tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    html = (tmp_path / "report.html").read_text()
    assert done.stderr.count("likely to drown") == 1
    assert re.search(r"stable( +mostly noise){3}", done.stdout)
    assert "stable unknown (mostly noise)" in report["summary"]
    assert "<img" not in html and html.count("<td>mostly noise</td>") == 5


def test_no_figure_depends_on_an_estimate_that_is_mostly_noise(datasets, tmp_path):
    report = survey_in_process(datasets, GROUPED, settings_of("stable", epsilon=math.inf), None)
    result, pages = report["calibrators"]["stable"], []
    lost = result["measures"]["mean_size"], result["size_histogram"][2]
    for x in (0.2, 0.7):
        for value in (*lost, result["group_coverage"]["left"]):
            value.update(mostly_noise=True, estimate=x, interval=[0, x], noise_interval=[0, x])
        page.write_report(tmp_path, report)
        pages.append((tmp_path / "report.html").read_text())
    assert pages[0] == pages[1] and pages[0].count("<img") == 3
