"""Compose files, with each service in its own namespaces and reached by its name."""

import json
from functools import partial

from support.containers import ROOT, Engine, look_around, require_namespaces
from support.federations import edit
from support.parties import PATIENCE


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
