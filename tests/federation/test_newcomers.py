"""`fedcp join`: a site that took no part calibrates from the published report."""

import numpy as np
import pandas as pd
import pytest

import fedcp
from fedcp.common.files.documents import write_document
from support.cli import run

CLASSES = ["easy", "hard"]


def cases(rows, hard, rng):
    labels = (rng.random(rows) < hard).astype(int)
    right = np.where(labels, rng.beta(2, 2, rows), rng.beta(8, 1, rows))
    p = np.where(labels, right, 1 - right)
    return pd.DataFrame({"label": np.array(CLASSES)[labels], "p_easy": 1 - p, "p_hard": p})


def publish(folder, seed=0, **settings):
    """Write a report with no more than a real server's holds."""
    rng = np.random.default_rng(seed)
    rows = pd.concat([cases(500, 0.2, rng).assign(site=f"s{at}") for at in range(12)])
    report = fedcp.simulate(rows, seed=seed, **settings).report
    write_document(folder / "report.json", "report", {k: report[k] for k in report if k != "sites"})


def joined(folder, *flags):
    done = run("join", folder / "report.json", *flags, "--out", folder / "new.json")
    assert done.returncode == 0, done.stderr
    return fedcp.load(folder / "new.json")


def test_a_newcomer_with_another_mix_is_covered_from_its_counts_or_a_few_rows(tmp_path):
    rng, found = np.random.default_rng(1), []
    later, counts, few = cases(20_000, 0.8, rng), tmp_path / "counts.csv", tmp_path / "few.csv"
    counts.write_text("label,count\neasy,200\nhard,800\n")
    for seed in range(12):
        publish(tmp_path, seed)
        cases(40, 0.8, rng).to_csv(few, index=False)
        by_counts, by_rows = joined(tmp_path, "--label-counts", counts), joined(tmp_path, few)
        found.append([c.evaluate(later, later.label)["coverage"] for c in (by_counts, by_rows)])
    assert np.mean(found, axis=0) == pytest.approx([0.9, 0.9], abs=0.025)
    assert np.std(found, axis=0)[1] < 0.03  # 0.046 alone
    assert (by_counts.floor, by_rows.floor) == (0, pytest.approx(31 / 41))
    assert "no floor" in by_counts.notes[-1]
    assert by_rows.privacy["epsilon"] == 0 and by_rows.guarantee == "approximate"


def test_a_cut_off_needs_no_rows_and_an_adapted_run_does(tmp_path):
    publish(tmp_path, positive="hard", sensitivity=0.9)
    assert joined(tmp_path).cutoff == pytest.approx(0.196, abs=0.04)  # the decile of Beta(2, 2)
    publish(tmp_path, adapt=True)
    assert "give a FILE" in run("join", tmp_path, "--out", tmp_path / "new.json").stderr
    cases(99, 0.8, np.random.default_rng(0)).to_csv(tmp_path / "few.csv", index=False)
    site = joined(tmp_path, tmp_path / "few.csv")
    assert (site.guarantee, site.floor) == ("exact", pytest.approx(0.9))


def test_a_released_report_serves(tmp_path, fixtures):
    (tmp_path / "counts.csv").write_text("label,count\neasy,200\nhard,800\n")
    (tmp_path / "report.json").write_bytes((fixtures / "report-v1.json").read_bytes())
    site, later = (
        joined(tmp_path, "--label-counts", tmp_path / "counts.csv"),
        cases(9000, 0.8, np.random.default_rng(1)),
    )
    assert site.evaluate(later, later.label)["coverage"] == pytest.approx(0.9, abs=0.03)


def test_what_cannot_be_joined_is_named_and_nothing_is_replaced(tmp_path):
    out, both = ("--out", tmp_path / "new.json"), tmp_path / "both.csv"
    cases(20, 0.5, np.random.default_rng(0)).assign(site=["x", "s1"] * 10).to_csv(both, index=False)
    publish(tmp_path)
    assert "--label-counts" in run("join", tmp_path, *out).stderr
    assert "--site" in run("join", tmp_path, both, *out).stderr
    assert "took part" in run("join", tmp_path, both, "--site", "s1", *out).stderr
    assert (
        run("join", tmp_path, both, "--site", "x", "--out", tmp_path / "report.json").returncode
        == 1
    )
    publish(tmp_path, method="dp-fedavg", rounds=2)
    assert "nothing that another site can use" in run("join", tmp_path, both, *out).stderr
