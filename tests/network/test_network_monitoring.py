"""Monitoring between real parties, one period at a time, with a budget for each period."""

import json

import numpy as np
import pandas as pd
import pytest

import fedcp
from support.cli import run
from support.crashes import WAITING, take_turns, turn
from support.federations import edit
from support.parties import PATIENCE


def add_month(lab, month, skill=2.0):
    rng, file = np.random.default_rng(int(month[-2:])), lab.folder / "rows.csv"
    died = rng.random(4500) < 0.3
    rows = {"site": list("abc") * 1500, "seen": f"{month}-15"}
    rows["risk"] = 1 / (1 + np.exp(2 - 2 * rng.normal(skill * died)))
    rows["label"] = np.where(died, "died", "lived")
    pd.DataFrame(rows).to_csv(file, mode="a", header=not file.exists(), index=False)


def set_up(lab, *flags):
    add_month(lab, "2025-01")
    aim = "--risk-column", "risk", "--positive", "died", "--sensitivity", 0.9
    jobs = "--job", "calibrate,monitor", "--time-column", "seen", "--period", "2025-01"
    where = "--out", lab.folder, "--address", lab.address
    made = run("init", lab.folder / "rows.csv", *aim, *jobs, *where, "--budget", 1, *flags)
    assert made.returncode == 0, made.stderr
    edit(lab.server_config, wait=PATIENCE, round_timeout=PATIENCE)


def test_each_run_takes_the_next_month_and_no_row_pays_twice(lab):
    set_up(lab, "--period-budget", 1)
    for month, skill, job in (("", 0, "calibrate"), ("02", 2.0, "monitor"), ("03", 1.3, "monitor")):
        if month:
            add_month(lab, f"2025-{month}", skill)
        parties = [*map(lab.site, "abc"), lab.server("--job", job, page=month == "03")]
        said = [party.ends() for party in parties][-1]
    report, home = lab.report(), lab.home("a")
    assert [(p["period"], p["alarm"]) for p in report["periods"]] == [
        ("2025-02", False),
        ("2025-03", True),
    ]
    assert report["periods"][0]["rows"] == pytest.approx(1350, rel=0.1)
    assert "ALARM since 2025-03" in said and "alone" not in report
    before, after = (
        fedcp.load(home / "results" / f"{f}.json") for f in ("calibration", "refreshed")
    )
    assert after.cutoff < before.cutoff
    assert "old floor no longer applies" in (home / "results" / "refreshed.html").read_text("utf-8")
    page = (home / "results" / "calibration.html").read_text("utf-8")
    assert "catches 90%" in page and "sensitivity is at least 86" in page and "ε = 1" in page

    ledger = lab.ledger("a")
    assert ledger["epsilon"] == pytest.approx(1) and len(ledger["periods"]) == 3
    assert run("ledger", home, "--html", lab.folder / "left.html").returncode == 0
    for text in (
        run("ledger", home).stdout,
        *(f.read_text("utf-8") for f in (home / "site.toml", lab.folder / "left.html")),
    ):
        assert "pays k times" in text


@pytest.mark.usefixtures("no_pages")
def test_through_files_costs_add_without_the_opt_in(lab):
    set_up(lab, "--budget", 1.5)
    add_month(lab, "2025-02")
    assert "calibrate first" in run("server", lab.server_config, "--job", "monitor").stderr
    take_turns(lab, "abc", lab.folder / "first")
    edit(lab.server_config, job="monitor")
    take_turns(lab, "abc", lab.folder / "second")
    assert lab.report()["periods"][0]["coverage"] == pytest.approx(0.9, abs=0.05)
    assert 1.4 < lab.ledger("a")["epsilon"] < 1.5 and "periods" not in lab.ledger("a")
    with pytest.raises(AssertionError, match="budget"):
        take_turns(lab, "abc", lab.folder / "third")

    edit(lab.server_config, monitor={"settings": {"period": "2999-01"}})
    assert "can be asked for from 2999-02-01" in run("server", lab.server_config).stderr


@pytest.mark.usefixtures("no_pages")
def test_the_approval_names_the_period_and_what_its_budget_does_not_cover(lab):
    set_up(lab, "--period-budget", 2, "--approve-each-run")
    assert turn("server", lab.server_config, lab.folder / "mail").returncode == WAITING
    turn("site", lab.home("a"), lab.folder / "mail")
    shown = run("approve", lab.home("a"), "--yes").stdout
    assert "rows of 2025-01" in shown and "own budget of ε = 2" in shown and "pays k times" in shown
    assert json.loads(run("ledger", lab.home("a"), "--json").stdout)["releases"] == 0


@pytest.mark.usefixtures("no_pages")
def test_adapted_intervals_for_a_period_read_and_charge_that_period_alone(lab):
    rng, file = np.random.default_rng(0), lab.folder / "rows.csv"
    rows = {"site": list("abc") * 400, "seen": ["2025-01-15", "2025-02-15"] * 600}
    rows["prediction"], rows["target"] = rng.normal(size=(2, 1200))
    pd.DataFrame(rows).to_csv(file, index=False)
    aim = "--adapt", "--score-range", "0,10", "--rounds", 1, "--method", "dp-fedavg"
    terms = "--time-column", "seen", "--period", "2025-01", "--period-budget", 9, "--epsilon", 8
    made = run("init", file, *aim, *terms, "--out", lab.folder, "--address", lab.address)
    assert made.returncode == 0, made.stderr
    take_turns(lab, "abc", lab.folder / "mail")
    name = lab.ledger("a")["runs"][0]["run"]
    sent = json.loads(run("ledger", lab.home("a"), "--run", name, "--json").stdout)["runs"][0]
    assert {"prediction-histogram", "shape-gradient"} <= set(sent["queries"])
    for release in sent["sent"]:
        assert release["request"]["query"].get("period") == release["charge"]["part"] == "2025-01"
        assert "rows of 2025-01" in release["statement"]
