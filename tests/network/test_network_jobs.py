"""Surveys and training between real processes."""

import json
import math
import signal
from functools import partial

import numpy as np
import pytest

import fedcp
from fedcp.client.network.config import Terms
from fedcp.common.identity.certificates import issue_certificate
from fedcp.common.jobs.survey import SurveyJob
from fedcp.common.tables import ReadOptions
from fedcp.simulations.runtimes.folders import write_trial
from fedcp.simulations.survey import plan_survey, survey
from support.cli import run
from support.crashes import take_turns, turn
from support.federations import edit
from support.parties import PATIENCE, signal_in_round

MODULE = """
import torch

def build(inputs, classes):
    return torch.nn.Linear(inputs, classes)
"""


def write_features(path, names, rows=1500):
    """The label is the sign of x, with some noise. Each person has two rows."""
    rng = np.random.default_rng(0)
    lines = [
        f"{name},{row // 2},{x:.4f},{'up' if x + 0.4 * noise > 0 else 'down'}"
        for name in names
        for row, (x, noise) in enumerate(rng.normal(size=(rows, 2)))
    ]
    path.write_text("\n".join(["site,patient,x,label", *lines]))
    return path


@pytest.mark.filterwarnings("ignore:.*have a blank target")
@pytest.mark.parametrize(
    ("file", "calibrators", "choices", "count"),
    [
        (
            "cps_earnings_region.csv.gz",
            ["stable", "conditional", "band"],
            {"reading": ReadOptions(target="earnings"), "max_blocks": 8},
            4,
        ),
        ("pjm_hourly_load.csv.gz", ["online"], {"wide": True, "max_blocks": 20}, 7),
    ],
    ids=["earnings", "load"],
)
def test_a_survey_of_real_data_charges_each_ledger(
    lab, reference_data, file, calibrators, choices, count
):
    """Few blocks keep it short, and a large ε keeps their noise small."""
    plan = plan_survey([reference_data / file], calibrators, epsilon=200, **choices)
    # One block in this process compiles the calibrators, so that the sites need not each do so.
    survey([reference_data / file], calibrators, **choices | {"max_blocks": 1})
    job, sites = SurveyJob(task=plan.task, settings=plan.settings), plan.trial_sites()
    patient = {"listen": lab.address, "wait": PATIENCE, "round_timeout": PATIENCE}
    tls = issue_certificate(["127.0.0.1"])
    write_trial(lab.folder, [job], sites, Terms(budget=200), tls, address=lab.address, **patient)
    for party in [lab.server(), *map(lab.site, sites)]:
        party.ends()
    report = lab.report()
    assert list(report["calibrators"]) == calibrators and len(report["participants"]) == count
    assert [r["aggregation"] for r in report["rounds"]] == ["plain", *["secure"] * len(calibrators)]
    for result in report["calibrators"].values():
        assert result["coverage"] == pytest.approx(0.9, abs=0.07)
    for name in sites:
        assert lab.charges(name) == lab.released(name)
        assert lab.ledger(name)["epsilon"] == pytest.approx(200)


def test_the_survey_command_gives_the_same_figures_on_each_runtime(tmp_path):
    rows, reports = write_features(tmp_path / "rows.csv", "abc", 400), []
    flags = "--target-column", "x", "--person-column", "patient", "--calibrator", "stable"
    for runtime in ("inprocess", "grpc", "files"):
        out = "--out", tmp_path / runtime, "--runtime", runtime
        assert run("survey", rows, *flags, "--epsilon", math.inf, *out).returncode == 0
        reports.append(json.loads((tmp_path / runtime / "report.json").read_text()))
    assert reports[0]["calibrators"] == reports[1]["calibrators"] == reports[2]["calibrators"]
    assert reports[1]["delivered"] == ["a", "b", "c"] and reports[1]["coverage"] > 0.8


def test_training_survives_the_loss_of_one_site_and_the_restart_of_another(lab):
    rows = write_features(lab.folder / "rows.csv", "abcde")
    persons = "--person-column", "patient", "--rows-per-person", 2
    where = "--out", lab.folder, "--address", lab.address
    assert run("init", rows, "--job", "train", "--epsilon", 3, *persons, *where).returncode == 0
    patient = {"wait": PATIENCE, "round_timeout": PATIENCE, "rejoin_wait": PATIENCE}
    edit(lab.server_config, train={"recipe": {"training_rounds": 12}}, **patient)
    server, sites = lab.server(), [lab.site(name) for name in "abc"]
    restarting = lab.site("d", faults=[partial(signal_in_round, 6)])
    for _ in range(3):  # a third loss in one round is final
        lab.site("e", faults=[partial(signal_in_round, 4)]).ends(-signal.SIGKILL)
    restarting.ends(-signal.SIGKILL)
    for party in (lab.site("d"), server, *sites):
        party.ends()

    report = lab.report()
    assert report["participants"] == report["delivered"] == ["a", "b", "c", "d"]
    assert (list(report["dropped"]), report["repeated_rounds"]) == (["e"], 1)
    assert len(lab.charges("e")) == len(lab.released("e")) - 2 == 5
    fresh = write_features(lab.folder / "fresh.csv", "xa")
    for name in "abcd":
        assert len(lab.charges(name)) == len(report["rounds"])
        assert len(lab.released(name)) == len(report["rounds"]) + (name == "d")
        assert 2.9 < lab.ledger(name)["epsilon"] <= 3  # a void round of training is not repeated
        assert lab.ledger(name)["epsilon"] == pytest.approx(report["privacy"][name]["epsilon"])
    measured = run("evaluate", lab.home("a") / "results" / "trained.json", fresh, "--json")
    measured = json.loads(measured.stdout)
    assert measured["accuracy"] > 0.8 and measured["coverage"] == pytest.approx(0.9, abs=0.08)


def test_the_train_command_runs_an_owners_module_over_grpc(tmp_path):
    rows = write_features(tmp_path / "rows.csv", "abc")
    (tmp_path / "network.py").write_text(MODULE)
    module = "--module", f"{tmp_path / 'network.py'}:build", "--features", "x"
    flags = "--epsilon", 8, "--training-rounds", 10, "--held-out", rows, "--runtime", "grpc"
    trained = run("train", rows, *module, *flags, "--out", tmp_path / "out")
    assert trained.returncode == 0, trained.stderr
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["delivered"] == ["a", "b", "c"] and not report["simulated_noise"]
    assert min(site["accuracy"] for site in report["held_out"]["auto"].values()) > 0.8


def test_real_sites_refit_the_model_and_keep_the_result_to_themselves(lab):
    rows = write_features(lab.folder / "rows.csv", "abc")
    flags = "--job", "train", "--adapt", "--features", "x", "--epsilon", 3
    assert run("init", rows, *flags, "--out", lab.folder, "--address", lab.address).returncode == 0
    patient = {"wait": PATIENCE, "round_timeout": PATIENCE}
    edit(lab.server_config, train={"recipe": {"training_rounds": 4}}, **patient)
    for party in [lab.server(), *map(lab.site, "abc")]:
        party.ends()

    report, home = lab.report(), lab.home("a")
    assert report["delivered"] == ["a", "b", "c"] and "sites" not in report
    summed = {entry["query"] for entry in report["rounds"] if entry["aggregation"] == "secure"}
    assert summed == {"feature-moments", "feature-products", "gradient-sum", "overconfidence"}
    assert 2.99 < lab.ledger("a")["epsilon"] <= 3
    own = json.loads((home / "results" / "trained.json").read_text())
    assert own["stays_at_site"] and "training alone" in own["comparison"]["verdict"]
    assert not list(home.rglob("split.npz"))
    fresh = write_features(lab.folder / "fresh.csv", "xa")
    measured = json.loads(
        run("evaluate", home / "results" / "trained.json", fresh, "--json").stdout
    )
    assert measured["accuracy"] > 0.8 and measured["coverage"] == pytest.approx(0.9, abs=0.08)


def test_an_approved_training_run_goes_through_files_within_its_limit(lab, no_pages):
    rows = write_features(lab.folder / "rows.csv", "abc", 400)
    terms = "--approve-each-run", "--max-per-run", 3, "--epsilon", 3, "--method", "histogram"
    assert run("init", rows, "--job", "train", "--out", lab.folder, *terms).returncode == 0
    edit(lab.server_config, train={"recipe": {"training_rounds": 2}})
    turn("server", lab.server_config, folder := lab.folder / "exchange")
    for name in "abc":
        turn("site", lab.home(name), folder)
        assert "Train a shared logistic model" in run("approve", lab.home(name), "--yes").stdout
    take_turns(lab, "abc", folder, turns=12)
    assert lab.report()["dropped"] == {}
    assert 2.9 < lab.ledger("a")["epsilon"] <= 3
    assert fedcp.load(lab.home("a") / "results" / "trained.json")
