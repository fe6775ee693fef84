"""Cut-offs, levels by class, groups and p-values: from Python, the shell and real processes."""

import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import fedcp
from support.cli import run

CUT_OFF = {"positive": "died", "sensitivity": 0.95}
FLAGS = ("--risk-column", "risk", "--label-column", "outcome", "--positive", "died")


def patients(rows, seed, sites="abc"):
    """About one in six dies. The model overstates women's risk, so they need their own cut-off."""
    rng = np.random.default_rng(seed)
    true, sex = rng.beta(0.6, 3, rows), rng.choice(["F", "M"], rows)
    return pd.DataFrame(
        {
            "site": rng.choice(list(sites), rows),
            "outcome": np.where(rng.random(rows) < true, "died", "lived"),
            "risk": np.where(sex == "F", np.sqrt(true), true).round(4),
            "sex": sex,
        }
    )


def as_sites(frame, grouped=False):
    return {
        name: fedcp.SiteData(rows.risk, rows.outcome, groups=rows.sex if grouped else None)
        for name, rows in frame.groupby("site")
    }


def lowest_flagged(risks, sensitivity):
    """Split conformal's cut-off, by hand."""
    return np.sort(risks)[::-1][math.ceil(sensitivity * (len(risks) + 1)) - 1]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A run with two cut-offs for each sex, and a file of later patients."""
    folder = tmp_path_factory.mktemp("cutoffs")
    patients(6000, 0).to_csv(folder / "old.csv", index=False)
    patients(3000, 1, "a").to_csv(folder / "new.csv", index=False)
    levels = "--sensitivity", 0.95, "--specificity", 0.8, "--group-column", "sex"
    printed = run("simulate", folder / "old.csv", *FLAGS, *levels, "--seed", 0, "--out", folder)
    assert printed.returncode == 0, printed.stderr
    return folder, printed.stdout


def test_a_lone_sites_cut_offs_are_its_own_order_statistics():
    rows = patients(2000, 0, "a")
    site = fedcp.simulate(as_sites(rows, True), method="local", **CUT_OFF).sites["a"]
    died = rows[rows.outcome == "died"]
    by_hand = [lowest_flagged(died.risk[died.sex == sex], 0.95) for sex in site.groups]
    assert site.cutoff == pytest.approx(by_hand, abs=1e-12)
    flags = site.predict_flag(rows.risk, groups=rows.sex)
    assert np.array_equal(flags, rows.risk >= rows.sex.map(dict(zip("FM", by_hand, strict=True))))


def test_a_case_at_the_cut_off_is_flagged_and_the_float_below_is_not():
    for seed in range(20):
        site = fedcp.simulate(as_sites(patients(900, seed)), seed=seed, **CUT_OFF).sites["a"]
        assert site.predict_flag([site.cutoff, np.nextafter(site.cutoff, 0)]).tolist() == [
            True,
            site.cutoff == 0,
        ]


def test_each_group_gets_its_sensitivity_where_one_cut_off_fails_the_men():
    new, found = patients(40_000, 99, "a"), {True: [], False: []}
    died = new[new.outcome == "died"]
    for seed in range(20):
        for grouped in found:
            rows = as_sites(patients(6000, seed, "abcdef"), grouped)
            site = fedcp.simulate(rows, positive="died", sensitivity=0.9, seed=seed).sites["a"]
            flags = site.predict_flag(died.risk, groups=died.sex if grouped else None)
            found[grouped].append([flags[died.sex == sex].mean() for sex in "FM"])
    assert np.mean(found[True], axis=0) == pytest.approx([0.91, 0.91], abs=0.02)
    assert np.mean(found[False], axis=0)[1] < 0.85


@pytest.mark.parametrize("method", ["auto", "histogram", "local", "pooled"])
def test_each_class_is_covered_at_its_own_level(method):
    sites, new = as_sites(patients(30_000, 0)), patients(30_000, 1)
    settings = {"class_alpha": {"died": 0.03}, "alpha": 0.3, "positive": "died", "method": method}
    site = fedcp.simulate(sites, seed=0, **settings).sites["a"]
    covered = site.evaluate(new.risk, new.outcome)["class_coverage"]
    assert covered == pytest.approx({"died": 0.97, "lived": 0.7}, abs=0.015)
    assert site.cutoff is None


def test_a_p_value_passes_alpha_just_where_the_class_is_in_the_set():
    rows, new = patients(3000, 0), patients(300, 1)
    result = fedcp.simulate(as_sites(rows, True), positive="died", class_conditional=True, seed=0)
    site = result.sites["a"]
    values = site.predict_p(new.risk, groups=new.sex)
    for alpha in site.alphas[::7]:
        sets = site.at_alpha(alpha).predict_set(new.risk, groups=new.sex)
        assert np.array_equal(values > alpha, sets)


def test_a_lone_sites_p_values_are_the_conformal_ones_rounded_up():
    rows, new = patients(400, 0, "a"), patients(300, 1)
    site = fedcp.simulate(as_sites(rows), positive="died", method="local").sites["a"]
    scores = np.where(rows.outcome == "died", 1 - rows.risk, 1 - (1 - rows.risk))
    exact = (1 + (scores >= (1 - new.risk.to_numpy())[:, None]).sum(axis=1)) / 401
    gaps = site.predict_p(new.risk)[:, 0] - exact
    assert gaps.min() > -1e-12 and gaps.max() < 0.0501


def test_predict_and_evaluate_need_no_flag_and_agree_with_the_printed_cut_offs(saved):
    folder, printed = saved
    path, new = folder / "sites" / "a.json", pd.read_csv(folder / "new.csv")
    site = fedcp.load(path)
    low, high = (
        new.sex.map(dict(zip("FM", c, strict=True))) for c in (site.cutoff, site.rule_in_cutoff)
    )
    out = pd.read_csv(io.StringIO(run("predict", path, folder / "new.csv", "--p-values").stdout))
    assert np.array_equal(out.flag, new.risk >= low)
    by_hand = np.select([new.risk < low, new.risk >= high], ["rule out", "rule in"], "undecided")
    assert np.array_equal(out.decision, by_hand)
    assert np.array_equal(out.pvalue_died > 0.05, out.flag)
    shown = next(line for line in printed.splitlines() if line.startswith("a ")).split()[2]
    assert 0 <= site.cutoff[0] - float(shown) + 1e-12 < 1e-3

    found, died, flag = (
        json.loads(run("evaluate", path, folder / "new.csv", "--json").stdout),
        new.outcome == "died",
        out.flag == 1,
    )
    for name, sample in {
        "sensitivity": flag[died],
        "specificity": ~flag[~died],
        "ppv": died[flag],
        "npv": ~died[~flag],
        "flagged_share": flag,
    }.items():
        interval = binomtest(int(sample.sum()), len(sample)).proportion_ci()
        assert [found[name], *found[f"{name}_interval"]] == pytest.approx(
            [sample.mean(), *interval]
        )


def test_evaluate_points_out_the_calibration_rows_and_another_sites(saved):
    folder, _ = saved
    own, other = folder / "sites" / "a.json", folder / "sites" / "b.json"
    assert not run("evaluate", own, folder / "new.csv").stderr
    assert "that calibrated" in run("evaluate", own, folder / "old.csv", "--site", "a").stderr
    assert (
        "for the site 'b', and these rows are of 'a'"
        in run("evaluate", other, folder / "new.csv").stderr
    )
    pd.read_csv(folder / "new.csv").drop(columns="site").to_csv(folder / "a.csv", index=False)
    assert "these rows are of 'a'" in run("predict", other, folder / "a.csv").stderr


def test_a_rare_class_at_the_defaults_gets_a_hint_and_every_threshold_is_printed(saved, tmp_path):
    command = "simulate", saved[0] / "old.csv", *FLAGS, "--out", tmp_path
    assert "--positive died --sensitivity 0.95" in run(*command).stdout
    printed = run(*command, "--class-alpha", "died=0.05").stdout
    assert "Hint" not in printed
    for threshold in fedcp.load(tmp_path / "sites" / "b.json").thresholds:
        assert f"{threshold:.6g}" in printed
        assert f"{threshold:.6g}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_cut_off_between_real_processes_is_the_one_of_direct_calls():
    sites, settings = as_sites(patients(3000, 0), True), CUT_OFF | {"epsilon": math.inf}
    direct, real = (fedcp.simulate(sites, runtime=r, **settings) for r in ("inprocess", "grpc"))
    for name, site in real.sites.items():
        assert site.cutoff == pytest.approx(direct.sites[name].cutoff)
        assert np.array_equal(site.floor, direct.sites[name].floor)


def test_a_real_site_refuses_an_undeclared_group_and_needs_both_classes(saved, tmp_path):
    command = "init", saved[0] / "old.csv", "--site", "a", "--budget", 1, *FLAGS, "--out", tmp_path
    classes = "--classes", "died,lived", "--group-column", "sex"
    assert "--classes" in run(*command).stderr
    assert "--groups" in run(*command, *classes).stderr
    refused = run(*command, *classes, "--groups", "F,X")
    assert refused.returncode == 1 and "'M'" in refused.stderr and "row" in refused.stderr
    assert run(*command, *classes, "--groups", "F,M").returncode == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sensitivity", 95], "sensitivity"),
        (["--specificity", 0.8], "needs sensitivity"),
        (["--sensitivity", 0.9, "--method", "dp-fedavg"], "a cut-off applies to the methods"),
        (["--sensitivity", 0.9, "--score", "aps"], "needs the score lac"),
        (["--sensitivity", 0.9, "--class-alpha", "died=0.2"], "two levels"),
        (["--class-alpha", "dead=0.05"], "names 'dead'"),
        (["--class-alpha", "0.05"], "CLASS=ALPHA"),
        (["--groups", "F,M"], "--group-column"),
        (["--group-column", "sex", "--groups", "F"], "'M'"),
    ],
)
def test_levels_that_cannot_be_met_are_refused(saved, tmp_path, flags, cause):
    refused = run("simulate", saved[0] / "old.csv", *FLAGS, *flags, "--out", tmp_path)
    assert refused.returncode == 1
    assert cause in refused.stderr


def test_version_2_of_the_file_opens_and_a_plain_calibration_stays_version_1(fixtures, tmp_path):
    site = fedcp.load(fixtures / "calibration-v2.json")
    stored = json.loads((fixtures / "calibration-v2.json").read_text())
    assert site.cutoff.tolist() == stored["cutoff"]
    assert site.rule_in_cutoff.tolist() == stored["rule_in_cutoff"]
    fedcp.simulate(as_sites(patients(300, 0)), positive="died").sites["a"].save(tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["format_version"] == 1


def test_a_lone_cut_offs_own_weight_is_that_of_its_positive_class():
    """The site has no death, so all that it knows of the cut-off comes from the others."""
    frame = patients(12000, 0, "abcdef")
    frame = frame[(frame.site != "a") | (frame.outcome == "lived")]
    lone, paired = (
        fedcp.simulate(as_sites(frame), seed=0, **CUT_OFF, **more).sites["a"].own_weight
        for more in ({}, {"specificity": 0.9})
    )
    assert lone == pytest.approx(0, abs=1e-9) and paired > 0.1


def test_a_risk_of_the_other_class_is_named(recwarn):
    rows = patients(900, 0)
    fedcp.simulate(as_sites(rows), seed=0, **CUT_OFF)
    fedcp.simulate(as_sites(rows.assign(risk=0.3)), seed=0, **CUT_OFF)
    assert not [each for each in recwarn if "chance" in str(each.message)]
    with pytest.warns(fedcp.FedcpWarning, match="worse than chance"):
        fedcp.simulate(as_sites(rows.assign(risk=1 - rows.risk)), seed=0, **CUT_OFF)


def test_a_level_in_percent_is_refused_with_its_share():
    with pytest.raises(fedcp.InputError, match=r"for 95%, write 0\.95"):
        fedcp.simulate(as_sites(patients(90, 0)), positive="died", sensitivity=95.0)
