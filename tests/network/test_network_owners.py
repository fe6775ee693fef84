"""An owner's terms for each run, the record of what left, and a federation's second month."""

import hashlib
import json
import shutil
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import fedcp
from fedcp.client.network import approvals
from fedcp.client.network.agent import Agent
from fedcp.client.network.config import SiteConfig
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.files.documents import open_document
from fedcp.common.identity.roster import Roster
from fedcp.common.identity.signatures import check_signature
from fedcp.common.messages.request import Request
from fedcp.common.queries import LabelCounts
from fedcp.common.wire.envelopes import read_envelopes
from fedcp.common.wire.frames import Ask, Declined, decode_reply, encode
from fedcp.server.network.checkpoint import Checkpoint
from support.cli import run
from support.crashes import WAITING, take_turns, turn
from support.federations import edit, write_rows

pytestmark = pytest.mark.usefixtures("no_pages")


def invite(lab, names):
    """Start a run through files, and return the folder and the run's name."""
    folder = lab.folder / "exchange"
    turn("server", lab.server_config, folder)
    for name in names:
        assert turn("site", lab.home(name), folder).returncode == WAITING
    return folder, next(folder.iterdir()).name.split(".")[0]


def test_a_running_site_answers_nothing_until_its_owner_approves(lab):
    lab.init("abcd", "--approve-each-run")
    assert "no run waits" in run("approve", lab.home("a")).stderr
    server, sites = lab.server(), [lab.site(name) for name in "abcd"]
    server.says("Waiting for the owner's approval at 'a', 'b', 'c', 'd'")
    for name in "abc":
        shown = run("approve", lab.home(name), "--yes").stdout
    for words in ("90% coverage", "'a', 'b', 'c', 'd'", "Noisy counts", "ε = 1,", "leaves 9"):
        assert words in shown
    server.says(r"Waiting for the owner's approval at 'd'\.")
    assert not any(lab.charges(name) for name in "abcd")
    server.kill()
    for party in (lab.server("--resume", "--without", "d"), *sites[:3]):
        party.ends()
    assert list(lab.check_calibration("abc")["dropped"]) == ["d"]
    assert lab.charges("d") == []


def test_an_approval_covers_one_run_on_the_terms_that_were_shown(lab, monkeypatch):
    lab.init("abcd", "--approve-each-run")
    _, name = invite(lab, "a")
    config = SiteConfig.load(lab.home("a") / "site.toml")

    def ask(**changes):
        query = LabelCounts(task=config.calibrate.task)
        fields = {"run": name, "round": 0, "query": query, "rho": 0.015, "aggregation": "secure"}
        request = Request(**fields | {"participants": tuple("abc")} | changes)
        return decode_reply(Agent(config).respond(encode(Ask(job="calibrate", request=request))))

    monkeypatch.setattr("builtins.input", lambda _: "")
    assert "not approved" in run("approve", lab.home("a")).stderr
    assert ask() == Declined(reason="approval")
    monkeypatch.setattr("builtins.input", lambda _: "y")
    assert run("approve", lab.home("a")).returncode == 0
    assert ask(run="another") == Declined(reason="approval")
    assert ask(rho=0.03) == Declined(reason="limit")  # ε = 1 is ρ = 0.024
    assert ask(aggregation="plain", participants=("a", "stranger")) == Declined(reason="terms")
    assert lab.charges("a") == []
    assert isinstance(ask(), np.ndarray)
    assert ask(round=1) == Declined(reason="limit")
    assert run("roster", lab.home("a"), "--remove", "d").returncode == 0
    assert ask(round=1, rho=0.001) == Declined(reason="approval")
    assert lab.charges("a") == [[name, 0.015]]


def test_a_cap_on_each_run_is_told_early_and_a_lost_round_waits_for_its_site(lab):
    lab.init("abcde", "--max-per-run", 1)
    edit(lab.home("e") / "site.toml", privacy={"max_per_run": 0.5})
    folder, _ = invite(lab, "abcde")
    invite(lab, "abc")
    stopped = turn("server", lab.server_config, folder, "--without", "d")
    assert stopped.returncode == 1 and "would pass the ε that their owners allow" in stopped.stderr
    take_turns(lab, "abcde", folder)
    report = lab.check_calibration("abcd")
    assert report["dropped"] == {"e": "its owner allows one run less than this would cost"}
    assert [lab.ledger(name)["epsilon"] for name in "abcde"] == pytest.approx([1, 1, 1, 1, 0])


def test_a_second_month_with_other_sites_and_a_new_certificate_keeps_the_first(lab):
    lab.init("abcd", "--aggregation", "plain")
    hub, newcomer = lab.server_config.parent, "<b>e"
    take_turns(lab, "abcd", lab.folder / "january")
    first = lab.report()
    rows = write_rows(lab.folder / "e.csv", [newcomer])
    own = "--site", newcomer, rows, "--out", lab.home("e"), "--address", lab.address
    assert run("init", *own, "--budget", 2, "--classes", "x,y,z").returncode == 0
    key = lab.home("e") / "public-key.toml"
    assert run("roster", hub, "--add", key, "--remove", "d").returncode == 0
    assert "listed already" in run("roster", hub, "--add", key).stderr
    assert "does not list 'd'" in run("roster", hub, "--remove", "d").stderr
    assert "127.0.0.1, localhost, hub.test" in run("renew", hub, "--host", "hub.test").stdout
    for name in "abce":
        shutil.copy(hub / "roster.toml", lab.home(name))
    turn("server", hub, folder := lab.folder / "february")
    assert "not from this site's authority" in turn("site", lab.home("a"), folder).stderr
    for name in "abce":
        shutil.copy(hub / "authority.pem", lab.home(name))
    take_turns(lab, "abce", folder)

    second = lab.report()
    assert second["participants"] == [newcomer, "a", "b", "c"]
    for out, file in ((hub, "report.json"), (lab.home("a"), "calibration.json")):
        for report in (first, second):
            kept = out / "results" / "runs" / report["run"] / file
            saved = json.loads(kept.read_bytes())
            assert (saved["run"], saved["date"]) == (report["run"], report["run"][:10])
        assert (out / "results" / file).read_bytes() == kept.read_bytes()
    assert fedcp.load(kept).threshold == saved["threshold"]

    listed = run("ledger", lab.home("a")).stdout
    assert 0 < listed.index(first["run"]) < listed.index(second["run"])
    shown = run("ledger", lab.home("a"), "--run", second["run"][:-2]).stdout
    assert "noise of standard deviation" in shown and "The server could read them" in shown
    assert "no runs of this ledger" in run("ledger", lab.home("a"), "--run", "x").stderr
    page = lab.home("a") / "left.html"
    assert run("ledger", lab.home("a"), "--html", page).returncode == 0
    text = page.read_text("utf-8")
    assert first["run"] in text and "&lt;b&gt;e" in text and newcomer not in text
    record = lab.home("a") / "state" / "ledger.sqlite"
    assert "is an input" in run("ledger", lab.home("a"), "--html", record).stderr


def test_a_released_config_key_and_ledger_take_part_and_keep_every_charge(lab, fixtures):
    lab.init("ab")
    home = shutil.copytree(fixtures / "federation-v1", lab.home("north"))
    shutil.copy(fixtures / "ledger-v1.sqlite", home / "ledger.sqlite")
    lines = (f"{n},{'xyz'[n % 3]},0.5,0.3,0.2" for n in range(300))
    for file in ("outputs.csv", "unlabelled.csv"):
        (home / file).write_text("\n".join(["patient,label,p_x,p_y,p_z", *lines]))
        lines = ["0,x,0.5,0.3,0.2"]
    (home / "counts.csv").write_text("label,count\nx,5\ny,5\nz,5")
    (home / "results").mkdir()
    old = shutil.copy(fixtures / "calibration-v1.json", home / "results" / "calibration.json")
    before, earlier = lab.ledger("north"), old.read_bytes()

    hub, folder = lab.server_config.parent, lab.folder / "exchange"
    shutil.copy(home / "roster.toml", hub)
    shutil.copy(hub / "authority.pem", home)
    assert run("roster", hub, "--remove", "south", "--remove", "St Mary's").returncode == 0
    shutil.copy(hub / "roster.toml", home)
    shutil.copy(home / "server.toml", hub)
    edit(
        hub / "server.toml",
        min_sites=1,
        calibrate={"settings": {"epsilon": 2, "method": "histogram"}},
    )
    for _ in range(8):
        turn("server", hub, folder)
        if (done := turn("site", home, folder, "--job", "calibrate")).returncode != WAITING:
            break
    assert done.returncode == 0, done.stderr
    after = lab.ledger("north")
    assert after["runs"][:-1] == before["runs"] and before["releases"] == 2
    assert after["runs"][-1]["epsilon"] == pytest.approx(2)
    assert [file.read_bytes() for file in home.glob("results/runs/before.*/*")] == [earlier]
    assert "An older fedcp" in run("ledger", home, "--run", before["runs"][0]["run"]).stdout


def test_the_saved_files_of_an_approved_and_unfinished_run_open(fixtures, tmp_path):
    home = shutil.copytree(fixtures / "exchange-v1", tmp_path / "saved")
    config, roster = SiteConfig.load(home / "site.toml"), Roster.load(home / "roster.toml")
    asked = approvals.pending(config)
    assert (asked.sites, asked.limit.epsilon) == (("a", "b", "c"), 1)
    (kept,) = json.loads(run("ledger", home, "--run", asked.run, "--json").stdout)["runs"]
    assert kept["approved"]["roster"] == roster.fingerprint

    def verify(envelope, signature, statement):
        check_signature(envelope.certificate.encode(), signature, statement)

    found = read_envelopes(home / "exchange", roster, verify, skip=lambda _: False)
    call, reply = (envelope for _, envelope in found)
    assert list(reply.message) == kept["sent"][0]["answer"]
    state = Checkpoint.open(home).state
    assert (state.run, state.step, set(state.sites)) == (asked.run, call.step + 1, {*"abc"})
    with closing(SqliteLedger(config.state / "ledger.sqlite")) as ledger:
        context = hashlib.sha256(ledger.kept(0)[0]).digest()
    saved = Checkpoint.open(home).replies_to(SimpleNamespace(round=0, context=context))
    assert saved.answers.shape == (1, len(reply.message))
    with open_document(config.state / "exchange.json", "exchange") as reached:
        assert (reached["run"], reached["step"], reached["over"]) == (asked.run, call.step, False)
