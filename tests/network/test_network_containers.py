"""Compose files, with each service in its own namespaces and reached by its name."""

import json
import os
import signal
from functools import partial
from pathlib import Path

import pytest

from support.containers import ROOT, Engine, look_around, require_namespaces
from support.federations import edit
from support.parties import PATIENCE, freeze_once, note_releases, ping_often, skip_page


def test_the_demos_services_start_from_empty_volumes(lab):
    with Engine(lab, ROOT / "docker-compose.yml") as engine:
        engine.start("own").ends()
        assert "Wrote a trial" in engine.start("init").ends()
        names = [n for n, service in engine.services.items() if "profiles" not in service][2:]
        looking = partial(look_around, lab.folder)
        for party in [engine.start(name, "--wait", PATIENCE, faults=[looking]) for name in names]:
            assert "user 10001 sees []" in party.ends()
        results = engine.volumes("server")["/party"] / "results"
    assert len(json.loads((results / "report.json").read_text())["delivered"]) == 5
    assert (results / "report.html").exists()


def test_a_link_that_is_cut_in_a_round_and_restored_costs_no_second_charge(lab):
    require_namespaces()
    lab.init("abc", "--compose", rejoin_wait=PATIENCE)
    noting = partial(note_releases, Path("/party/released"))
    faults = [ping_often, partial(look_around, lab.folder), noting]
    with Engine(lab, lab.folder / "docker-compose.yml") as engine:
        server = engine.start("server", faults=[*faults, skip_page])
        start = partial(engine.start, faults=faults)
        sites = [start(name, "--wait", PATIENCE) for name in ("site1-a", "site2-b")]
        cut = start("site3-c", "--wait", PATIENCE, faults=[*faults, partial(freeze_once, 1)])
        cut.stops()  # it has paid for the second round, and has yet to answer
        tries = cut.output.count("No work from the server")
        engine.set_link("site3-c", "down")
        os.kill(cut.process.pid, signal.SIGCONT)
        server.says("'c' was cut off in round 2")
        cut.says("No work from the server", times=tries + 1)
        engine.set_link("site3-c", "up")
        for party in (server, cut, *sites):
            assert "user 10001 sees []" in party.ends()
    report = lab.check_calibration("abc")
    assert "c" in report["rejoined"] and (report["dropped"], report["repeated_rounds"]) == ({}, 0)
    assert [len(lab.charges(name)) for name in "abc"] == [2, 2, 2] and len(lab.released("c")) > 2
    assert [lab.ledger(name)["epsilon"] for name in "abc"] == pytest.approx([1, 1, 1])


def test_a_name_that_does_not_resolve_is_not_a_certificates_fault(lab):
    """The container has a hosts file and no name server, so no query is made."""
    require_namespaces()
    lab.init("abc", "--compose")
    edit(lab.home("b") / "site.toml", proxy="http://absent.invalid:3128")
    with Engine(lab, lab.folder / "docker-compose.yml") as engine:
        direct = engine.start("site1-a", "--server", "certificate.invalid:9092", "--wait", 0)
        assert "no such name: the server's host name" in direct.ends(1)
        proxied = engine.start("site2-b", "--check", "--connect")
        assert "no such name: the proxy's host name" in proxied.ends(1)
