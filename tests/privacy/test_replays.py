"""A request that is asked again, of a site with its real ledger, noise and masks."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from hashlib import sha256

import numpy as np
import pytest

from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.site import sqlite_ledger
from fedcp.client.site.ledger import Budget
from fedcp.client.site.release import Policy, Site
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.conformal.task import Task
from fedcp.common.errors import LedgerError, RefusalError
from fedcp.common.identity.keys import SiteKey
from fedcp.common.identity.masks import PairwiseMasks
from fedcp.common.messages.request import Request
from fedcp.common.privacy.accounting import rho_for
from fedcp.common.privacy.noise import SecureNoise
from fedcp.common.queries import UNIT, ScoreHistogram

TASK = Task(classes=("x", "y"))
QUERY = ScoreHistogram(task=TASK, edges=np.linspace(0.01, 0.99, 60).tolist(), by_group=True)
KEYS = {name: SiteKey() for name in "abcd"}
MASKS = PairwiseMasks("a", KEYS["a"], {name: key.public for name, key in KEYS.items()})


def request(**changes):
    terms = {"run": "r", "round": 0, "query": QUERY, "rho": 0.001}
    return Request(**terms | {"aggregation": "secure", "participants": tuple("abc")} | changes)


@pytest.fixture
def start(tmp_path):
    """Return a function that starts the site afresh, on a file of so many rows."""
    SqliteLedger.create(tmp_path / "ledger", Budget(1)).close()

    def started(rows=50):
        dataset = ScoreDataset.from_outputs(TASK, np.tile([0.7, 0.3], (rows, 1)), ["x"] * rows)
        ledger = SqliteLedger(tmp_path / "ledger")
        parts = {"policy": Policy(), "noise": SecureNoise(), "masks": MASKS}
        return Site(name="a", dataset=dataset, ledger=ledger, **parts)

    return started


def test_the_same_request_gets_the_same_bytes_after_an_edit_and_with_no_budget_left(start):
    asked = request(rho=rho_for(1, 1e-6))
    first = start().release(asked)
    edited = start(rows=5000)
    assert edited.release(asked).tobytes() == first.tobytes()
    assert len(edited.ledger.entries()) == 1
    kept_request, kept_answer = edited.ledger.kept(0)
    assert Request.model_validate_json(kept_request) == asked
    assert kept_answer.tolist() == first.tolist()


@pytest.mark.parametrize(
    "change",
    [
        {"run": "s"},
        {"round": 1},
        {"rho": np.nextafter(0.001, 1)},
        {"participants": tuple("abcd")},
        {"participants": tuple("abd")},
        {"participants": tuple("cba")},
        {"colluders": 2},
        {"aggregation": "plain"},
        {"query": QUERY.model_copy(update={"edges": (0.005, *QUERY.edges[1:])})},
    ],
)
def test_any_other_request_is_charged_and_shares_neither_masks_nor_noise(start, change):
    site, requests = start(), [request(), request(**change)]
    answers = np.array([site.release(each) for each in requests])
    assert [entry.event.rho for entry in site.ledger.entries()] == [each.rho for each in requests]
    assert np.median(np.abs((answers[0] - answers[1]).astype(float))) > 2**60
    nothing = np.zeros(QUERY.length, np.int64)
    masks = [MASKS.apply(each, nothing) * (each.aggregation == "secure") for each in requests]
    first, second = (answers - masks) / UNIT
    independent = np.hypot(*(each.noise for each in requests))
    assert (first - second).std() == pytest.approx(independent, rel=0.4)


def test_a_large_answer_is_replayed_while_it_is_the_latest_and_then_refused(start, monkeypatch):
    monkeypatch.setattr(sqlite_ledger, "_LARGE", 100)
    first = start().release(request())
    assert start().release(request()).tolist() == first.tolist()
    start().release(request(round=1))
    site = start()
    with pytest.raises(RefusalError, match="not kept"):
        site.release(request())
    assert len(site.ledger.entries()) == 2 and site.ledger.kept(0) == (None, None)
    assert site.ledger.entries()[0].sent.digest == sha256(first.tobytes()).hexdigest()


def test_of_two_processes_that_answer_at_once_only_one_answer_leaves(start):
    site, left = start(), []

    class Overtaken:
        check = site.dataset.check

        def total(self, *arguments):
            left.append(start().release(request()))
            return site.dataset.total(*arguments)

    with pytest.raises(RefusalError, match="answered before"):
        replace(site, dataset=Overtaken()).release(request())
    assert site.release(request()).tolist() == left[0].tolist()
    assert len(site.ledger.entries()) == 1


def test_an_answer_that_cannot_be_stored_is_neither_charged_nor_sent(start):
    site = start()
    with closing(sqlite3.connect(site.ledger.path)) as database:
        refuse = "SELECT RAISE(ABORT, 'full')"
        database.execute(f"CREATE TRIGGER full BEFORE UPDATE ON ledger BEGIN {refuse}; END")
        with pytest.raises(LedgerError, match="full"):
            site.release(request())
        assert database.execute("SELECT * FROM sent").fetchall() == []
    assert start().ledger.entries() == ()


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE sent SET answer = zeroblob(976)",
        "UPDATE sent SET request = x'00'",
        "DELETE FROM sent",
    ],
)
def test_a_damaged_answer_is_never_sent_or_made_again(start, damage):
    site = start()
    site.release(request())
    with closing(sqlite3.connect(site.ledger.path)) as database, database:
        database.execute(damage)
    with pytest.raises(LedgerError):
        start().release(request())
