"""Real processes that die, hang, restart, run out of budget, or send nonsense."""

import signal
from functools import partial

import pytest

from fedcp.common.limits import MAX_MESSAGE_BYTES
from support.federations import edit
from support.parties import (
    PATIENCE,
    answer_with,
    die_before_sum,
    hurry_only_in_round,
    signal_in_round,
)

KILLED = -signal.SIGKILL


def test_a_site_killed_in_a_round_costs_a_repeat_and_is_named(lab):
    lab.init("abcd")
    server = lab.server(page=True)
    sites = [lab.site(name) for name in "abc"]
    lab.site("d", faults=[partial(signal_in_round, 1)]).ends(KILLED)
    assert "1 lost a site" in server.ends()
    for site in sites:
        site.ends()
    report = lab.check_calibration("abc")
    assert "connection was lost" in report["dropped"]["d"]
    assert [asked["void"] for asked in report["rounds"]] == [False, True, False]
    assert report["repeated_rounds"] == 1
    assert [len(lab.charges(name)) for name in "abcd"] == [3, 3, 3, 2]
    assert report["privacy"]["a"]["epsilon"] > 1.3 > 1 >= report["privacy"]["d"]["epsilon"]
    assert "connection was lost" in (lab.folder / "server/results/report.html").read_text("utf-8")


def test_a_site_that_hangs_is_left_behind(lab):
    lab.init("abcd", round_timeout=3)
    server = lab.server(faults=[partial(hurry_only_in_round, 0)])
    sites = [lab.site(name) for name in "abc"]
    lab.site("d", faults=[partial(signal_in_round, 0, signal.SIGSTOP)])
    for party in (server, *sites):
        party.ends()
    report = lab.check_calibration("abc")
    assert report["dropped"] == {"d": "it did not answer within 3 s"}
    assert report["repeated_rounds"] == 1


def test_a_site_that_restarts_is_asked_the_same_request_and_nobody_pays_twice(lab):
    lab.init("abc", rejoin_wait=PATIENCE)
    server = lab.server()
    sites = [lab.site(name) for name in "ab"]
    lab.site("c", faults=[partial(signal_in_round, 1)]).ends(KILLED)
    for party in (lab.site("c"), server, *sites):
        party.ends()
    report = lab.check_calibration("abc")
    assert (report["rejoined"], report["dropped"], report["repeated_rounds"]) == (["c"], {}, 0)
    assert (len(lab.charges("c")), len(lab.released("c"))) == (2, 3)
    assert [lab.ledger(name)["epsilon"] for name in "abc"] == pytest.approx([1] * 3)


def test_a_site_that_keeps_dying_ends_the_run_once_too_few_remain(lab):
    lab.init("abc", rejoin_wait=PATIENCE)
    server = lab.server()
    sites = [lab.site(name) for name in "ab"]
    for _ in range(3):
        lab.site("c", faults=[partial(signal_in_round, 1)]).ends(KILLED)
    assert "needs at least 3 site(s), and 2 remain ('c': its connection" in server.ends(1)
    for name, site in zip("ab", sites, strict=True):
        assert "the run could not finish" in site.ends(1)
        assert lab.charges(name) == lab.released(name) and len(lab.charges(name)) == 2
        assert not (lab.home(name) / "results" / "calibration.json").exists()


def test_a_killed_server_resumes_and_nobody_pays_twice(lab):
    lab.init("abc")
    sites = [lab.site(name) for name in "abc"]
    lab.server(faults=[partial(die_before_sum, 1)]).ends(KILLED)
    for party in (lab.server("--resume"), *sites):
        party.ends()
    assert lab.check_calibration("abc")["repeated_rounds"] == 0
    assert [len(lab.released(name)) for name in "abc"] == [3] * 3  # only the lost round again
    assert [lab.ledger(name)["epsilon"] for name in "abc"] == pytest.approx([1] * 3)


def test_a_killed_server_is_rerun_and_both_runs_stay_charged(lab):
    lab.init("abc")
    sites = [lab.site(name) for name in "abc"]
    lab.server(faults=[partial(die_before_sum, 1)]).ends(KILLED)
    for party in (lab.server(), *sites):
        party.ends()
    lab.check_calibration("abc")
    for name in "abc":
        ledger = lab.ledger(name)
        assert [run["epsilon"] for run in ledger["runs"]] == pytest.approx([1, 1])
        assert 1.4 < ledger["epsilon"] < 2


def test_a_budget_that_runs_out_in_a_repeated_round_is_never_passed(lab):
    lab.init("abcde")
    edit(lab.home("d") / "site.toml", privacy={"budget": 1.0})
    server = lab.server()
    sites = [lab.site(name) for name in "abcd"]
    lab.site("e", faults=[partial(signal_in_round, 1)])
    for party in (server, *sites):
        party.ends()
    report = lab.check_calibration("abc")
    assert "budget is too small" in report["dropped"]["d"]
    assert report["repeated_rounds"] == 2
    assert 0.99 < lab.ledger("d")["epsilon"] <= 1
    assert len(lab.released("d")) == 2


def test_a_site_that_keeps_serving_sits_out_once_its_budget_is_spent(lab):
    lab.init("abcd")
    edit(lab.home("d") / "site.toml", privacy={"budget": 1.2})
    sites = [lab.site(name, "--keep-serving") for name in "abcd"]
    for runs, names in enumerate(("abcd", "abc"), start=1):
        lab.server().ends()
        report = lab.check_calibration(names)
        for site in sites:
            site.says("Wrote ", times=runs)
    assert "budget is too small" in report["dropped"]["d"]
    assert report["repeated_rounds"] == 0  # it said so before anyone paid
    assert lab.ledger("d")["epsilon"] == pytest.approx(1)
    sites[0].process.terminate()
    sites[0].ends(128 + signal.SIGTERM)


def test_malformed_and_oversized_replies_drop_their_senders_only(lab):
    lab.init("abcdefg")
    server = lab.server()
    sites = [lab.site(name) for name in "abc"]
    lab.site("d", faults=[partial(answer_with, b"\xff not a frame")])
    lab.site("e", faults=[partial(answer_with, b"\x02I" + bytes(8))])
    lab.site("f", faults=[partial(answer_with, b'\x02J{"kind":"receipt"}')])
    lab.site("g", faults=[partial(answer_with, b"\x02I", MAX_MESSAGE_BYTES)])
    for party in (server, *sites):
        party.ends()
    report = lab.check_calibration("abc")
    assert report["dropped"] == dict.fromkeys("def", "its answer was malformed") | {
        "g": "its connection was lost, or its reply was too large"
    }
    assert report["repeated_rounds"] == 1


def test_a_ledger_damaged_during_a_run_stops_that_site(lab):
    lab.init("abcd")
    server, damaged = lab.server(), lab.site("d", "--keep-serving")
    server.says("'d' joined")
    ledger = lab.home("d") / "state" / "ledger.sqlite"
    ledger.write_bytes(b"\xee" * ledger.stat().st_size)
    for party in (*[lab.site(name) for name in "abc"], server):
        party.ends()
    assert f"error: the ledger {ledger} cannot be used" in damaged.ends(1)
    assert lab.released("d") == []
    assert lab.report()["participants"] == ["a", "b", "c"]


def test_too_few_sites_at_the_start_spend_nothing(lab):
    lab.init("abc")
    edit(lab.home("b") / "site.toml", calibrate={"task": {"classes": [*"xyz"], "score": "aps"}})
    edit(lab.home("c") / "site.toml", privacy={"min_sites": 4})
    server, sites = lab.server(), [lab.site(name) for name in "abc"]
    said = server.ends(1).splitlines()[-1]
    assert "'b': its public settings" in said and "owner's terms" in said
    assert "No budget was spent" in said
    for name, site in zip("abc", sites, strict=True):
        site.ends(1)
        assert lab.charges(name) == []
