"""The one way out of a site."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.client.site.release import Policy
from fedcp.common.conformal.task import Task
from fedcp.common.errors import InputError, RefusalError
from fedcp.common.messages.request import Request
from fedcp.common.messages.settings import Privacy
from fedcp.common.queries import UNIT, LabelCounts, PinballGradient, ScoreHistogram
from fedcp.simulations.runtimes.inprocess import simulated_sites

TASK = Task(classes=tuple(map(str, range(2000))))
EMPTY = ScoreDataset.from_outputs(TASK, np.empty((0, 2000)), [])


@pytest.fixture
def site():
    made = simulated_sites({"a": EMPTY}, Privacy(), np.random.default_rng(0))["a"]
    return replace(made, ledger=MemoryLedger(Budget(3.0)), policy=Policy(min_sites=4, colluders=2))


def request(**changes):
    terms = {"run": "r", "round": 0, "query": LabelCounts(task=TASK), "rho": 0.02}
    terms |= {"aggregation": "secure", "participants": tuple("abcdef"), "colluders": 2}
    return Request.checked(**terms | changes)


@pytest.mark.parametrize(("changes", "shares"), [({}, 4), ({"aggregation": "plain"}, 1)])
def test_the_answer_carries_the_noise_that_was_charged(site, changes, shares):
    noise = site.release(request(**changes)) / UNIT
    assert noise.std() == pytest.approx(1 / math.sqrt(0.04 * shares), rel=0.05)
    (entry,) = site.ledger.entries()
    assert (entry.event.rho, entry.event.rho_alone) == (0.02, 0.02 * shares)


def test_local_steps_each_carry_the_full_noise():
    task = Task(classes=("0", "1"))
    nobody = ScoreDataset.from_outputs(task, np.empty((0, 2)), [])
    query = PinballGradient(
        task=task,
        alpha=0.1,
        scale={"knots": (-28, 28), "ranks": (0, 1)},
        smoothing=0.01,
        positions=[0.5] * 2500,
        weights=[(0.02, 0)] * 2500,
        local_steps=4,
        step_sizes=[1] * 2500,
    )
    site = simulated_sites({"a": nobody}, Privacy(), np.random.default_rng(0))["a"]
    each_step = 0.9 / math.sqrt(2 * 0.02 / 4)
    noise = site.release(request(query=query)) / UNIT
    assert noise.std() == pytest.approx(2 * each_step, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"rho": math.inf}, "without noise"),
        ({"rho": 5}, "budget"),
        ({"participants": tuple("abc")}, "4\\+ sites"),
        ({"participants": tuple("bcdef")}, "not among"),
        ({"colluders": 1}, "2\\+ colluders"),
        ({"query": LabelCounts(task=Task(classes=("x", "y")))}, "differ"),
    ],
)
def test_a_request_outside_the_owners_terms_is_refused_free(site, changes, reason):
    with pytest.raises(RefusalError, match=reason):
        site.release(request(**changes))
    assert site.ledger.entries() == ()


def test_the_server_cannot_lower_the_owners_cap_on_a_person(site):
    capped = replace(EMPTY, task=TASK.model_copy(update={"rows_per_person": 3}))
    site = replace(site, dataset=capped)
    with pytest.raises(RefusalError):
        site.release(request())
    noise = site.release(request(query=LabelCounts(task=capped.task), aggregation="plain")) / UNIT
    assert noise.std() == pytest.approx(3 / math.sqrt(0.04), rel=0.05)


def failing(error):
    class Failing:
        check = EMPTY.check

        def total(self, *_):
            raise error

    return Failing()


def test_a_failure_on_the_rows_is_charged_and_gets_no_second_try(site):
    with pytest.raises(MemoryError):
        replace(site, dataset=failing(MemoryError)).release(request())
    with pytest.raises(RefusalError, match="answered before"):
        site.release(request())
    assert len(site.ledger.entries()) == 1


def test_a_site_stopped_before_its_answer_exists_pays_once(site):
    with pytest.raises(KeyboardInterrupt):
        replace(site, dataset=failing(KeyboardInterrupt)).release(request())
    site.release(request())
    assert len(site.ledger.entries()) == 1


def test_a_refusal_for_the_budget_reads_no_row(site):
    with pytest.raises(RefusalError, match="budget"):
        replace(site, dataset=failing(AssertionError)).release(request(rho=5))


@pytest.mark.parametrize(
    "changes",
    [
        {"rho": 0},
        {"rho": math.nan},
        {"participants": ("a", "a", "b", "c")},
        {"colluders": 6},
        {"query": {"kind": "rows"}},
        {"query": {"kind": "label-counts", "task": TASK, "sensitivity": 0}},
        {"query": {"kind": "score-histogram", "task": TASK, "edges": (0.5, 0.2)}},
    ],
)
def test_a_malformed_request_cannot_be_built(changes):
    assert request(query=ScoreHistogram(task=TASK, edges=(0.2, 0.5))).scale > 0
    with pytest.raises(InputError):
        request(**changes)
