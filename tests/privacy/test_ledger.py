import math
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.errors import BudgetError, LedgerError, RefusalError
from fedcp.common.privacy.accounting import Event, SampledGaussian, rho_for

BUDGET = Budget(1.0)
TENTH = rho_for(1.0, 1e-6) / 10


def charge(ledger, context, rho=TENTH):
    ledger.charge(Event(rho=rho, rho_alone=4 * rho), str(context).encode(), run="r", query="q")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "state #1?" / "ledger.sqlite"
    with closing(SqliteLedger.create(path, BUDGET)) as ledger:
        for context in range(6):
            charge(ledger, context)
    return path


@pytest.mark.parametrize("durable", [False, True])
def test_an_overspend_or_a_replay_is_refused_and_charges_nothing(tmp_path, durable):
    ledger = SqliteLedger.create(tmp_path / "l", BUDGET) if durable else MemoryLedger(BUDGET)
    charge(ledger, "first", 9 * TENTH)
    before = ledger.epsilon()
    for rho in (1.01 * TENTH, math.inf):
        with pytest.raises(BudgetError):
            charge(ledger, "second", rho)
    with pytest.raises(RefusalError, match="answered before"):
        charge(ledger, "first")
    assert ledger.epsilon() == before
    charge(ledger, "second")
    assert 0.999 < ledger.epsilon() <= 1 < ledger.epsilon(all_collude=True)


def test_a_restart_forgets_nothing(path):
    expected = MemoryLedger(BUDGET)
    for context in range(6):
        charge(expected, context)
    ledger = SqliteLedger(path)
    assert ledger.epsilon() == ledger.epsilon() == expected.epsilon()
    with pytest.raises(BudgetError):
        charge(ledger, "new", 4.1 * TENTH)
    with pytest.raises(RefusalError, match="answered before"):
        charge(ledger, 3)


def test_another_process_cannot_raise_a_running_sites_budget(path):
    running = SqliteLedger(path, BUDGET)
    SqliteLedger(path, Budget(100)).close()
    with pytest.raises(BudgetError):
        charge(running, "new", 5 * TENTH)
    SqliteLedger(path, Budget(0.5)).close()
    with pytest.raises(BudgetError):
        charge(running, "new")


def test_a_new_budget_keeps_what_was_spent(path):
    before = SqliteLedger(path).epsilon()
    SqliteLedger(path, Budget(0.5)).close()
    ledger = SqliteLedger(path)
    assert (ledger.budget, ledger.epsilon()) == (Budget(0.5), before)
    with pytest.raises(BudgetError):
        charge(ledger, "new", 1e-9)
    with pytest.raises(LedgerError, match="exists already"):
        SqliteLedger.create(path, BUDGET)


RACER = """
import sys
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.errors import BudgetError
from fedcp.common.privacy.accounting import Event

ledger, rho, granted = SqliteLedger(sys.argv[1]), float(sys.argv[3]), 0
print(ledger.epsilon(), flush=True)
input()
for turn in range(60):
    try:
        ledger.charge(Event(rho, rho), f"{sys.argv[2]} {turn}".encode(), run="r", query="q")
        granted += 1
    except BudgetError:
        pass
print(granted)
"""


def test_two_processes_at_once_share_one_budget(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = [
        subprocess.Popen([sys.executable, "-c", RACER, path, name, str(TENTH / 20)], **pipes)
        for name in "ab"
    ]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        print(file=racer.stdin, flush=True)
    assert sum(int(racer.communicate(timeout=120)[0]) for racer in racers) == 80
    ledger = SqliteLedger(path)
    assert len(ledger.entries()) == 86
    assert ledger.epsilon() <= 1


def edited(statement):
    def damage(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"not a ledger" * 500),
        lambda path: path.write_bytes(path.read_bytes()[:5000]),
        lambda path: path.write_bytes(path.read_bytes().replace(b'"rho": 0.002', b'"rho": 0.001')),
        edited("DELETE FROM releases WHERE id = 6"),
        edited("DELETE FROM releases"),
        edited("DELETE FROM ledger"),
        edited("UPDATE ledger SET format_version = 3"),
    ],
)
def test_a_damaged_ledger_stops_the_site_and_is_left_alone(path, damage):
    damage(path)
    before = path.read_bytes() if path.exists() else None
    with pytest.raises(LedgerError, match="ledger"):
        SqliteLedger(path, BUDGET)
    assert (path.read_bytes() if path.exists() else None) == before


def test_format_version_1_opens(fixtures, tmp_path):
    ledger = SqliteLedger(shutil.copy(fixtures / "ledger-v1.sqlite", tmp_path))
    assert ledger.budget == Budget(4.0, 1e-6)
    assert [entry.event for entry in ledger.entries()] == [
        Event(rho=0.01, rho_alone=0.04),
        Event(sampled=SampledGaussian(0.02, 1.5, 300), partition="p", part="training"),
    ]
    with pytest.raises(RefusalError, match="answered before"):
        charge(ledger, "first")
