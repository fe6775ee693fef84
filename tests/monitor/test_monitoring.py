"""The job `monitor`, in one process: the alarm, what moved, and tracking."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fedcp
from fedcp.common.errors import InputError
from fedcp.server.jobs.monitor.baseline import baseline_of
from support.cli import run

SITES = [f"s{at}" for at in range(8)]


def months(first, count):
    return [f"{2020 + at // 12}-{at % 12 + 1:02}" for at in range(first, first + count)]


def errors(rng, dates, spread=1.0, rows=120):
    """Rows of a regression whose errors are normal, so that true coverage is known."""
    table = pd.MultiIndex.from_product([SITES, np.repeat(dates, rows)], names=["site", "date"])
    error, target = rng.normal(0, [[spread], [10]], (2, len(table)))
    return table.to_frame(index=False).assign(prediction=target + error, target=target, error=error)


def risks(rng, dates, died=0.2, skill=2.0, rows=250):
    table = errors(rng, dates, rows=rows)
    dead = rng.random(len(table)) < died
    risk = 1 / (1 + np.exp(1.4 - 2 * (table.error + skill * dead - 1)))
    labels = np.where(dead, "died", "lived")
    return table[["site", "date"]].assign(label=labels, p_died=risk, p_lived=1 - risk)


def calibrated(rows, seed=0, **settings):
    return fedcp.simulate(rows.drop(columns="date"), seed=seed, **settings)


def test_a_fall_is_seen_at_once_and_tracking_restores_coverage():
    rng = np.random.default_rng(0)
    first = calibrated(errors(rng, ["2019"], rows=400))
    later = pd.concat([errors(rng, months(0, 3)), errors(rng, months(3, 8), spread=1.25)])
    watched = fedcp.monitor(first, later, seed=0)
    report, periods = watched.report, watched.report["periods"]
    assert [period["period"] for period in periods] == months(0, 11)
    assert report["first_alarm"] == "2020-04" and report["since_alarm"]["scores_moved"]
    fallen = 2 * norm.cdf(baseline_of(first.report).strata[0].threshold(0.1) / 1.25) - 1
    assert np.mean([p["coverage"] for p in periods[3:]]) == pytest.approx(fallen, abs=0.012)
    assert np.mean([p["tracked_coverage"] for p in periods[-4:]]) == pytest.approx(0.9, abs=0.02)
    true = [2 * norm.cdf(site.threshold / 1.25) - 1 for site in watched.sites.values()]
    assert np.mean(true) == pytest.approx(0.9, abs=0.025)
    site = watched.sites["s0"]
    assert site.floor == 0 and "old floor no longer applies" in site.notes[-1]
    assert report["privacy"]["s0"]["epsilon"] == pytest.approx(1)


def test_with_no_drift_alarms_are_rare_and_intervals_hold_the_true_coverage():
    alarms, inside = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        first = calibrated(errors(rng, ["2019"], rows=150), seed)
        watched = fedcp.monitor(first, errors(rng, months(0, 4), rows=60), seed=seed)
        true = 2 * norm.cdf(baseline_of(first.report).strata[0].threshold(0.1)) - 1
        alarms.append(watched.report["first_alarm"] is not None)
        ends = [period["coverage_interval"] for period in watched.report["periods"]]
        inside += [low <= true <= high for low, high in ends]
    assert sum(alarms) <= 2
    assert 0.9 <= np.mean(inside) <= 0.995  # 95% of 120, with a standard error of 2 points
    assert 0.7 < watched.sites["s0"].floor < first.sites["s0"].floor


def test_the_long_run_bound_holds_for_errors_that_swing():
    rng = np.random.default_rng(1)
    first = calibrated(errors(rng, ["2019"], rows=400), epsilon=np.inf)
    swings = zip(months(0, 30), rng.choice([0.5, 1, 1.6], 30), strict=True)
    later = pd.concat(errors(rng, [month], spread) for month, spread in swings)
    report = fedcp.monitor(first, later, epsilon=np.inf).report
    stratum = baseline_of(first.report).strata[0]
    used = {p["period"]: stratum.threshold(p["counts"]["alphas"][0]) for p in report["periods"]}
    missed = (later.error.abs() > later.date.map(used)).groupby(later.date).mean()
    assert [p["tracked_coverage"] for p in report["periods"]] == pytest.approx(list(1 - missed))
    assert abs(missed.mean() - 0.1) <= report["long_run"]["tracking"] < 0.03
    assert report["long_run"]["noise"] == 0


def test_the_working_level_is_the_online_trackers_on_the_rank_scale():
    rng = np.random.default_rng(2)
    first = calibrated(errors(rng, ["2019"], rows=400), epsilon=np.inf)
    later, stratum = errors(rng, months(0, 6), 1.2), baseline_of(first.report).strata[0]
    periods = fedcp.monitor(first, later, epsilon=np.inf).report["periods"]
    levels = np.linspace(1e-9, 1 - 1e-9, 2001)
    scores = [stratum.threshold(1 - level) for level in levels]
    ranks = np.interp(later.sort_values("date").error.abs(), scores, levels)
    tracker = fedcp.ScalarQuantileTracker(0.1, 0.4, bias=1.0, batch_size=960)  # it starts at 1
    thresholds = tracker.run(ranks + 0.1)[::960] - 0.1
    assert [1 - p["counts"]["alphas"][0] for p in periods] == pytest.approx(thresholds, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "moved"), [({"died": 0.45}, (True, False)), ({"skill": 0.7}, (False, True))]
)
def test_a_new_label_mix_is_told_from_a_worse_model(change, moved):
    rng = np.random.default_rng(3)
    first = calibrated(risks(rng, ["2019"], rows=1000))
    report = fedcp.monitor(first, risks(rng, months(0, 3), **change), seed=0).report
    assert (
        report["since_alarm"]["label_mix_moved"],
        report["since_alarm"]["scores_moved"],
    ) == moved


def test_a_cut_off_is_watched_by_its_sensitivity_whatever_the_prevalence():
    rng = np.random.default_rng(4)
    first = calibrated(risks(rng, ["2019"], rows=1000), positive="died", sensitivity=0.9)
    later = pd.concat([risks(rng, months(0, 3), died=0.4), risks(rng, months(3, 5), skill=1.4)])
    watched = fedcp.monitor(first, later, seed=0)
    assert watched.report["measure"] == "sensitivity"
    assert watched.report["first_alarm"] in months(3, 2)
    fresh = risks(rng, ["2021"], skill=1.4, rows=3000)
    before, after = (
        np.mean(sites["s0"].predict_flag(fresh.p_died[fresh.label == "died"].to_numpy()))
        for sites in (first.sites, watched.sites)
    )
    assert before < 0.8 and after == pytest.approx(0.9, abs=0.04)


def test_a_fall_in_one_class_is_named():
    rng = np.random.default_rng(5)
    first = calibrated(risks(rng, ["2019"], rows=1000), class_conditional=True)
    report = fedcp.monitor(first, risks(rng, months(0, 2), skill=1.2), seed=0).report
    strata = report["periods"][-1]["strata"]
    assert report["first_alarm"] and strata["died"]["coverage"] < 0.78
    assert strata["lived"]["coverage"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("settings", [{"adapt": True}, {"method": "dp-fedavg", "rounds": 2}])
def test_a_calibration_with_no_table_is_refused_with_the_reason(settings):
    rng = np.random.default_rng(6)
    with pytest.raises(InputError, match="fedcp evaluate"):
        fedcp.monitor(calibrated(risks(rng, ["2019"]), **settings), risks(rng, ["2020-01"]))


def test_the_command(tmp_path):
    rng, later, out = np.random.default_rng(7), tmp_path / "later.csv", tmp_path / "watch"
    calibrated(errors(rng, ["2019"], rows=400)).save(tmp_path / "run")
    rows = pd.concat([errors(rng, ["05/01/2020"]), errors(rng, ["05/07/2020"], spread=2)])
    rows[(rows.site != "s3") | (rows.date == "05/01/2020")].to_csv(later, index=False)
    command = "monitor", tmp_path / "run", later, "--time-column", "date", "--out", out
    assert "--date-order" in run(*command).stderr
    done = run(*command, "--date-order", "dmy", "--period", "quarter", "--fail-on-alarm")
    assert done.returncode == 3 and "ALARM since 2020-Q3" in " ".join(done.stdout.split())
    report = json.loads((out / "report.json").read_text())
    assert [p["coverage"] is None for p in report["periods"]] == [False, True, False]
    assert "alone" in (out / "report.html").read_text()
    before, after = (fedcp.load(at / "sites" / "s3.json") for at in (tmp_path / "run", out))
    assert after.threshold > before.threshold and after.alpha == 0.1

    rows.assign(site="stranger").to_csv(later, index=False)
    assert "did not calibrate" in run(*command, "--date-order", "dmy").stderr
    assert "another folder" in run(*command[:-1], tmp_path / "run").stderr
