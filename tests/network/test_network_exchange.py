"""Runs through signed files, with every party started afresh at each turn."""

import json
import math
import shutil
from functools import partial

import numpy as np
import pytest

import fedcp
from fedcp.common.identity.certificates import issue_certificate
from fedcp.common.identity.roster import Roster
from fedcp.common.identity.signatures import sign_as_server
from fedcp.common.wire import envelopes, frames
from support.cli import run
from support.crashes import WAITING, take_turns, turn
from support.federations import Lab, edit, site_rows

pytestmark = pytest.mark.usefixtures("no_pages")


def everyone(lab, folder, names="abc"):
    """Let the server call, and the named sites reply."""
    assert turn("server", lab.server_config, folder).returncode == WAITING
    for name in names:
        assert turn("site", lab.home(name), folder).returncode == WAITING


def one(folder, pattern):
    (found,) = folder.glob(pattern)
    return found


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "sqlite" not in path.name)
    return {path: path.read_bytes() for path in files}


def test_files_sent_by_mail_as_each_command_says_finish_a_calibration(lab):
    """Each party has its own folder. Mail renames files, and changes their line ends."""
    lab.init("abc")
    homes = {"server": lab.server_config.parent} | {name: lab.home(name) for name in "abc"}
    mailed = 0
    for step in range(4):
        for sender, home in homes.items():
            done = turn("server" if sender == "server" else "site", home, home / "mail")
            assert done.returncode == (0 if step == 3 else WAITING), done.stderr
            assert "Ignored" not in done.stderr
            for file in [each for each in (home / "mail").iterdir() if str(each) in done.stdout]:
                mailed += 1
                for to in "abc" if sender == "server" else ["server"]:
                    (homes[to] / "mail").mkdir(exist_ok=True)
                    copy = homes[to] / "mail" / (file.name if step < 2 else f"{mailed} (1).txt")
                    copy.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert mailed == 13
    assert lab.check_calibration("abc")["repeated_rounds"] == 0
    assert [lab.ledger(name)["epsilon"] for name in "abc"] == pytest.approx([1] * 3)
    assert "is over" in turn("server", homes["server"], homes["server"] / "mail").stdout


def test_an_answer_is_readable_unless_it_is_masked(lab):
    lab.init("abc", "--aggregation", "plain")
    take_turns(lab, "abc", lab.folder / "plain")
    edit(lab.server_config, calibrate={"settings": {"method": "histogram"}})
    take_turns(lab, "abc", lab.folder / "masked")
    plain, masked = (
        json.loads(one(lab.folder / name, "*.002.site-a.json").read_text("utf-8"))
        for name in ("plain", "masked")
    )
    assert "noise of standard deviation" in plain["about"]
    rows = sum(value for _, value in plain["readable"])
    assert rows == pytest.approx(len(site_rows("a")[1]), rel=0.5)
    assert "readable" not in masked and "only the sum over 3 sites" in masked["about"]
    kept = run("ledger", lab.home("a"), "--run", masked["run"], "--json").stdout
    assert json.loads(kept)["runs"][0]["sent"][0]["answer"] == masked["message"]


def test_forged_stale_foreign_and_half_copied_files_are_named_and_change_nothing(lab, tmp_path):
    lab.init("abc")
    (tmp_path / "other").mkdir()
    with Lab(tmp_path / "other") as other:
        other.init("abc")
        everyone(other, foreign := tmp_path / "foreign", "a")
    earlier, folder = tmp_path / "earlier", tmp_path / "exchange"
    take_turns(lab, "abc", earlier)
    everyone(lab, folder)
    everyone(lab, folder, "ab")
    call, reply = one(folder, "*.002.server.json"), one(folder, "*.002.site-a.json")

    # Someone who has all of the server's folder but its key.
    shutil.copytree(lab.server_config.parent, tmp_path / "impostor")
    issued = issue_certificate(["127.0.0.1"])
    (tmp_path / "impostor/server.key").write_bytes(issued.private_key)
    (tmp_path / "impostor/server.pem").write_bytes(issued.certificate)
    turn("server", tmp_path / "impostor", tmp_path / "forged")

    def altered(path, **changes):
        return json.dumps(json.loads(path.read_bytes()) | changes).encode()

    to_site = {
        "not from this site's authority": one(tmp_path / "forged", "*").read_bytes(),
        "altered or forged": altered(call, step=3),
        "stale": one(earlier, "*.002.server.json").read_bytes(),
        "another roster": one(foreign, "*server.json").read_bytes(),
        "half copied": call.read_bytes()[:900],
        "not signed by the server": altered(call, certificate="\ud800"),
        "another format version": altered(call, format_version=2),
        "not a file of an exchange": b"[1]",
    }
    to_server = {
        "not signed by 'c'": altered(reply, site="c"),
        "stale": one(folder, "*.001.site-c.json").read_bytes(),
        "another run": one(earlier, "*.002.site-c.json").read_bytes(),
        "another roster": one(foreign, "*site-a.json").read_bytes(),
        "half copied": reply.read_bytes()[:900],
    }
    charges = lab.charges("c")
    for party, home, bad in [("site", "sites/c", to_site), ("server", "server", to_server)]:
        inbox, before = tmp_path / f"to {party}", contents(tmp_path / home)
        inbox.mkdir()
        for number, content in enumerate(bad.values()):
            (inbox / f"{number}.json").write_bytes(content)
        done = turn(party, tmp_path / home, inbox)
        assert done.returncode == WAITING
        for number, why in enumerate(bad):
            (line,) = (line for line in done.stderr.splitlines() if f" {number}.json" in line)
            assert why in line
        assert contents(tmp_path / home) == before
    assert lab.charges("c") == charges
    take_turns(lab, "abc", folder)
    assert lab.check_calibration("abc")["repeated_rounds"] == 0


def test_a_step_that_is_sent_again_does_not_tell_whether_finishing_failed(lab, monkeypatch):
    """Finishing reads exact rows. It fails at one site here, and neither may then reply."""
    lab.init("abc")
    folder = lab.folder / "exchange"
    while turn("server", lab.server_config, folder).returncode == WAITING:
        for name in "abc":
            turn("site", lab.home(name), folder)
    assert turn("site", lab.home("a"), folder).returncode == 0
    with monkeypatch.context() as patch:
        patch.setattr("fedcp.client.network.agent.use_result", lambda *_: 1 / 0)
        assert "no result" in turn("site", lab.home("b"), folder).stderr

    first, *_, last = sorted(folder.glob("*.server.json"))
    greeting = envelopes._open(first)[0].model_copy(update={"step": envelopes.named(last)[1]})
    home, again = lab.server_config.parent, lab.folder / "again"
    sign = partial(sign_as_server, (home / "server.key").read_bytes())
    call = envelopes.post(again, greeting, Roster.load(home / "roster.toml"), sign)
    for name in "ab":
        turn("site", lab.home(name), again)
    assert list(again.iterdir()) == [call]
    assert "Wrote" in turn("site", lab.home("b"), folder).stdout  # it may try the result again


def test_another_wire_version_is_named_before_any_charge(lab, monkeypatch):
    lab.init("abc")
    folder = lab.folder / "exchange"
    everyone(lab, folder)
    everyone(lab, folder, "a")
    for module in (envelopes, frames):
        monkeypatch.setattr(module, "VERSION", 3)
    done = turn("site", lab.home("b"), folder)
    assert "speaks version 2 of fedcp's wire format, and this fedcp version 3" in done.stderr
    assert lab.charges("b") == []


def test_the_coordinator_may_go_on_without_a_site_that_stops_replying(lab):
    lab.init("abcd")
    folder = lab.folder / "exchange"
    everyone(lab, folder, "abcd")
    everyone(lab, folder, "abc")
    assert "to 'd', and put" in turn("server", lab.server_config, folder).stdout
    assert "not on the roster" in turn("server", lab.server_config, folder, "--without", "e").stderr
    turn("server", lab.server_config, folder, "--without", "d")
    take_turns(lab, "abcd", folder)
    report = lab.check_calibration("abc")
    assert report["dropped"] == {"d": "the coordinator went on without it"}
    assert (report["repeated_rounds"], lab.charges("d")) == (1, [])


def test_the_files_runtime_equals_direct_calls():
    sites = {name: site_rows(name) for name in ("north", "North", "../Zürich")}
    direct, files = (
        fedcp.simulate(sites, epsilon=math.inf, runtime=runtime)
        for runtime in ("inprocess", "files")
    )
    assert files.report["rounds"] == direct.report["rounds"]
    for name in sites:
        assert np.array_equal(files.sites[name].table, direct.sites[name].table)
