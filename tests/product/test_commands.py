import csv
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from fedcp.cli.app import app
from fedcp.common.files import atomic
from support.cli import FEDCP, run


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, run("demo", "--out", folder, "--seed", 0)


@pytest.fixture
def saved(demo):
    """One site's calibration, the held-out file, and the flag that picks that site's rows."""
    path = min((demo[0] / "sites").iterdir())
    return path, demo[0] / "data" / "held-out.csv", "--site", json.loads(path.read_text())["site"]


def test_the_demo_prints_three_results_and_the_cost_for_five_sites(demo):
    folder, printed = demo
    assert re.search(r"pooled +alone +federated +ε spent", printed.stdout)
    assert len(re.findall(r"(\d\d\.\d% \(\d\.\d\d\) +){3}1\.00\n", printed.stdout)) == 5
    assert "Portal Project" in printed.stdout
    assert "not private" in printed.stdout
    assert len(list((folder / "sites").iterdir())) == 5


def test_the_demo_shows_small_plots_gaining_far_smaller_sets(demo):
    lines = re.findall(r"^(?:each plot alone|federated) +([\d.]+) +([\d.]+)%", demo[1].stdout, re.M)
    (alone, _), (together, worst) = np.array(lines, dtype=float)
    assert together < 0.4 * alone
    assert worst > 85
    assert len(list((demo[0] / "plots" / "sites").iterdir())) == 24
    with (demo[0] / "data" / "features.csv").open() as file:
        assert file.readline() == "site,label,weight,hindfoot_length,sex,month\n"


def test_the_report_needs_nothing_from_outside(demo):
    page = (demo[0] / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="(.{0,5})', page)
    assert len(links) >= 3
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "<script" not in page


def test_predict_and_evaluate_agree_with_the_report(demo, saved):
    with saved[1].open(newline="") as file:
        labels = [row["label"] for row in csv.DictReader(file) if row["site"] == saved[3]]
    sets = list(csv.DictReader(io.StringIO(run("predict", *saved).stdout)))
    coverage = np.mean([y in row["set"].split("|") for y, row in zip(labels, sets, strict=True)])
    found = json.loads(run("evaluate", *saved, "--json").stdout)
    assert found["coverage"] == coverage
    assert found["mean_size"] == np.mean([int(row["size"]) for row in sets])
    reported = json.loads((demo[0] / "report.json").read_text())["held_out"]["federated"]
    assert reported[saved[3]]["coverage"] == pytest.approx(coverage, abs=0.002)
    lower = json.loads(run("evaluate", *saved, "--json", "--alpha", 0.3).stdout)
    assert lower["coverage"] == pytest.approx(0.7, abs=0.04)


def test_simulate_reports_what_it_took_from_the_files(demo, tmp_path):
    rows = demo[0] / "data" / "calibration.csv"
    done = run("simulate", rows, "--epsilon", 2, "--method", "dp-fedavg", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["taken_from_rows"] == ["classes"]
    assert not report["simulated_noise"]
    assert [round(site["epsilon"], 4) for site in report["privacy"].values()] == [2] * 5
    assert "onvergence" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_regression_from_one_file_a_site(tmp_path):
    rng = np.random.default_rng(0)
    for name in ("north", "south", "west"):
        rows = np.column_stack([np.full(900, 5), rng.normal(5, 2, 900)])
        path = tmp_path / f"{name}.csv"
        np.savetxt(path, rows, delimiter=",", header="prediction,target", comments="")
    run("simulate", *tmp_path.glob("*.csv"), "--seed", 0, "--out", tmp_path / "out")
    lines = run("predict", tmp_path / "out/sites/west.json", path).stdout.splitlines()
    assert lines[0] == "lower,upper"
    assert list(map(float, lines[1].split(","))) == pytest.approx([1.71, 8.29], abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "absent.csv", "--out", "x"], "absent.csv"),
        (["simulate", "ROWS", "--out", "x", "--epsilon", "-1"], "epsilon"),
        (["simulate", "ROWS", "--out", "x", "--score", "cqr"], "lower"),
        (["simulate", "ROWS", "--out", "x", "--rows-per-person", "2"], "--person-column"),
        (["simulate", "ROWS", "--out", "ROWS", "--seed", "0"], "cannot write"),
        (["predict", "ROWS", "ROWS"], "not a file saved by fedcp"),
        (["predict", "SAVED", "ROWS", "--out", "ROWS"], "is an input"),
        (["evaluate", "SAVED", "ROWS", "--site", "nowhere"], "nowhere"),
        (["demo", "--method", "pooled"], "--method"),
    ],
)
def test_bad_input_gets_one_line(saved, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    done = run(*({"SAVED": saved[0], "ROWS": saved[1]}.get(a, a) for a in arguments))
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (1, "", [])
    assert re.fullmatch(f"error: .*{cause}.*\n", done.stderr)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"table": [[1, 2]]}, "damaged"),
        ({"task": 3}, "damaged"),
    ],
)
def test_a_damaged_or_newer_calibration_is_named(saved, tmp_path, change, cause):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(saved[0].read_text()) | change))
    assert re.search(f"a.json.*{cause}", run("predict", tmp_path / "a.json", saved[1]).stderr)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_leaves_the_earlier_output(saved, tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    (tmp_path / "sets.csv").write_text("earlier")
    monkeypatch.setattr(atomic.os, "fsync", fail)
    assert run("predict", *saved, "--out", tmp_path / "sets.csv").returncode != 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="there is no /dev/full")
def test_a_full_standard_output_gives_no_traceback(saved):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([*FEDCP, "predict", *saved], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert re.fullmatch(rb"error: .*No space left on device\n", done.stderr)


def test_every_command_has_help():
    for command in app.registered_commands:
        shown = run(command.callback.__name__, "--help")
        assert shown.returncode == 0
        assert command.help.split()[0] in shown.stdout


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *FEDCP[1:], "--help"]
    imported = set(
        re.findall(r"\| +(\w+)", subprocess.run(command, capture_output=True, text=True).stderr)
    )
    assert "typer" in imported
    assert not imported & {"flwr", "torch", "numba", "sklearn", "matplotlib"}


def test_predict_copies_an_id_column_as_text(saved, tmp_path):
    header, *rows = saved[1].read_text().splitlines()[:3]
    (cases := tmp_path / "new.csv").write_text(f"id,{header}\n007,{rows[0]}\n=A1,{rows[1]}\n")
    lines = run("predict", saved[0], cases, "--id-column", "ID").stdout.splitlines()
    assert [line.split(",")[0] for line in lines] == ["id", "007", "'=A1"]
    assert "sites/<site>.json" in run("predict", saved[0].parents[1] / "report.json", cases).stderr


def test_simulate_compares_with_staying_alone_and_points_out_doubts(demo, tmp_path):
    data, stale = demo[0] / "data", tmp_path / "sites" / "Closed ward.json"
    stale.parent.mkdir()
    stale.write_text("kept")
    flags = "--held-out", data / "held-out.csv", "--alpha", 0.9, "--out", tmp_path
    done = run("simulate", data / "calibration.csv", *flags)
    assert re.search(r"site +auto +alone\n", done.stdout)
    assert "only 10% coverage" in done.stderr
    assert "'Closed ward.json', which this run did not write" in done.stderr
    assert stale.read_text() == "kept"


def test_one_risk_column_is_refused_with_its_remedy(tmp_path):
    (risks := tmp_path / "risks.csv").write_text("label,p_1\n0,0.2\n1,0.7\n")
    assert "--risk-column" in run("simulate", risks, "--out", tmp_path).stderr
