"""The alarm, and one site's own watch."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import betabinom, binomtest

import fedcp
from fedcp.common.conformal.drift import ALARM, FALSE_ALARMS, Stream, drift_evidence
from support.cli import run


def test_the_evidence_has_mean_one_over_every_course_of_three_periods():
    sizes, a, b = np.array([4, 0, 3]), 2, 13
    mean = np.zeros(3)
    for misses in itertools.product(*(range(n + 1) for n in sizes)):
        before, hits = np.cumsum([0, *misses[:-1]]), np.cumsum([0, *(sizes - misses)[:-1]])
        chance = betabinom.pmf(misses, sizes, a + before, b + hits).prod()
        mean += chance * drift_evidence([Stream(np.array(misses), sizes, a / (a + b), a + b)])
    assert mean == pytest.approx(1)


def test_false_alarms_stay_within_their_rate_over_twenty_years_of_looking():
    rng, sizes, alarms = np.random.default_rng(0), np.full(240, 50), 0
    for _ in range(600):
        rate = 1 - np.sort(rng.random(150))[135]  # what split conformal misses
        stream = Stream(rng.binomial(sizes, rate), sizes, 15 / 151, 151)
        alarms += drift_evidence([stream]).max() >= ALARM
    assert alarms / 600 <= FALSE_ALARMS


def patients(rows, rng, blurred=False):
    risks = rng.beta(1, 3, rows)
    died = rng.random(rows) < np.where(blurred, 0.25, risks)
    return pd.DataFrame({"label": np.where(died, "died", "lived"), "risk": risks})


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """A cut-off, and a year in which the model stops working in September, and on ward <b>."""
    folder, rng = tmp_path_factory.mktemp("watch"), np.random.default_rng(0)
    settings = {"reading": {"risk": "risk"}, "positive": "died", "sensitivity": 0.9}
    (site,) = fedcp.simulate(patients(4000, rng), **settings).sites.values()
    site.save(folder / "site.json")
    days = pd.Series(rng.choice(pd.date_range("2025-01-01", "2025-12-31"), 9000))
    rows = patients(9000, rng, days.dt.month >= 9).assign(date=days.dt.strftime("%d/%m/%Y"))
    rows.assign(ward=np.where(days.dt.month >= 9, "<b>", "a")).to_csv(
        folder / "year.csv", index=False
    )
    rows[days.dt.month < 9].to_csv(folder / "calm.csv", index=False)
    return folder, rows, days, site


def test_each_months_sensitivity_is_measured_and_a_fall_raises_the_alarm(year):
    folder, rows, days, site = year
    command = "evaluate", folder / "site.json", folder / "year.csv", "--time-column", "date"
    found = json.loads(run(*command, "--period", "month", "--json").stdout)
    assert found["first_alarm"] == "2025-09"
    for month, part in enumerate(found["periods"], 1):
        flags = rows.risk[(days.dt.month == month) & (rows.label == "died")] >= site.cutoff
        interval = binomtest(int(flags.sum()), len(flags)).proportion_ci()
        assert part["period"] == f"2025-{month:02}"
        assert [part["sensitivity"], *part["sensitivity_interval"]] == pytest.approx(
            [flags.mean(), *interval]
        )
    assert "ALARM since 2025-Q" in run(*command, "--period", "quarter").stdout


def test_only_an_alarm_sets_the_exit_status_and_only_when_asked(year):
    command = "evaluate", year[0] / "site.json", "--time-column", "date"
    assert run(*command, year[0] / "year.csv").returncode == 0
    assert run(*command, year[0] / "year.csv", "--fail-on-alarm").returncode == 3
    assert run(*command, year[0] / "calm.csv", "--fail-on-alarm").returncode == 0


def test_groups_are_measured_apart_and_their_names_stay_text(year):
    folder, page = year[0], year[0] / "wards.html"
    done = run(
        "evaluate",
        folder / "site.json",
        folder / "year.csv",
        "--by",
        "ward",
        "--html",
        page,
        "--json",
    )
    assert {p["group"]: p["alarm"] for p in json.loads(done.stdout)["groups"]} == {
        "<b>": True,
        "a": False,
    }
    assert "&lt;b&gt;" in page.read_text(encoding="utf-8")
    assert "data:image/png" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("saved", ["calibration-v1.json", "local-v1/stable.json"])
def test_a_released_file_can_be_watched(saved, fixtures, tmp_path):
    if "local" in saved:
        rows = pd.read_csv(fixtures / "local-v1/cases.csv").assign(target=0)
    else:
        classes = fedcp.load(fixtures / saved).classes
        rows = pd.DataFrame(np.eye(len(classes)), columns=[f"p_{c}" for c in classes]).assign(
            label=classes
        )
    rows.assign(when="2025-03-01").to_csv(tmp_path / "rows.csv", index=False)
    done = run(
        "evaluate", fixtures / saved, tmp_path / "rows.csv", "--time-column", "when", "--json"
    )
    (part,) = json.loads(done.stdout)["periods"]
    assert (part["period"], part["rows"]) == ("2025-03", len(rows))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--period", "month"], "need --time-column"),
        (["--fail-on-alarm"], "need --time-column or --by"),
        (["--time-column", "date", "--period", "day"], "week, month"),
        (["--time-column", "when"], "no column 'when'"),
        (["--time-column", "date", "--date-order", "mdy"], "is not a date"),
        (["--by", "risk"], "the limit is"),
    ],
)
def test_what_cannot_be_watched_is_refused(year, flags, cause):
    refused = run("evaluate", year[0] / "site.json", year[0] / "year.csv", *flags)
    assert refused.returncode == 1
    assert cause in refused.stderr
