"""Whoever dies, and whenever, a resumed run costs each site exactly one run's ε."""

import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from support.crashes import WAITING, deaths, die_after_each_step, raise_killed, take_turns, turn
from support.federations import edit
from support.parties import PATIENCE

pytestmark = pytest.mark.usefixtures("no_pages")


def assert_paid_once(lab):
    report = lab.check_calibration("abc")
    assert (len(report["rounds"]), report["repeated_rounds"]) == (2, 0)
    for name in "abc":
        ledger = lab.ledger(name)
        assert [run["run"] for run in ledger["runs"]] == [report["run"]]
        assert (ledger["releases"], ledger["epsilon"]) == (2, pytest.approx(1))
    assert not (lab.folder / "server/results/unfinished").exists()


def test_every_party_dies_after_every_step_of_a_run_through_files(lab, monkeypatch):
    lab.init("abc", "--budget", 1)  # so that a second charge would be refused
    die_after_each_step(record := lab.folder / "deaths", raise_killed, monkeypatch.setattr)
    take_turns(lab, "abc", lab.folder / "exchange")
    assert_paid_once(lab)
    died = deaths(record)
    assert died.count("charge") == 6 and len(died) > 50
    assert {"run.json", "report.json", "exchange.json", "calibration.json"} <= set(died)


def test_real_processes_are_killed_after_every_step_of_a_run_over_grpc(lab):
    lab.init("abc", "--budget", 1, rejoin_wait=PATIENCE)

    def persist(start, record):
        for _ in range(30):
            party = start(faults=[partial(die_after_each_step, lab.folder / record)])
            party.process.join(PATIENCE)
            if party.process.exitcode != -signal.SIGKILL:
                break
        party.ends()
        return deaths(lab.folder / record)

    steady = [lab.site(name) for name in "ab"]
    with ThreadPoolExecutor() as pool:
        server = pool.submit(persist, partial(lab.server, "--resume"), "server deaths")
        assert persist(partial(lab.site, "c"), "site deaths").count("charge") == 2
        assert sum(name.endswith(".npz") for name in server.result()) == 2
    for site in steady:
        site.ends()
    assert_paid_once(lab)


def test_a_run_is_resumed_only_as_it_began_and_a_damaged_round_is_asked_again(lab):
    lab.init("abc")
    folder, config = lab.folder / "exchange", lab.server_config
    for _ in range(2):
        for party, home in [("server", config), *(("site", lab.home(name)) for name in "abc")]:
            assert turn(party, home, folder).returncode == WAITING
    assert turn("server", config, folder).returncode == WAITING
    before = config.read_text()
    edit(config, calibrate={"settings": {"epsilon": 2.0}})
    assert "began with other settings" in turn("server", config, folder).stderr
    config.write_text(before)

    (saved,) = (lab.folder / "server/results/unfinished").glob("*.npz")
    saved.write_bytes(saved.read_bytes()[:100])
    assert f"{saved} is damaged; delete it" in turn("server", config, folder).stderr
    saved.unlink()
    take_turns(lab, "abc", folder)
    assert_paid_once(lab)
