"""The secret assignment, and the ledger's parallel composition that rests on it."""

import shutil
import stat
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from fedcp.client.jobs.train.assignment import site_secret
from fedcp.client.jobs.train.dataset import TrainingDataset
from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.errors import BudgetError, InputError, RefusalError
from fedcp.common.jobs.train import TrainJob
from fedcp.common.privacy.accounting import rho_for
from fedcp.common.queries import FeatureMoments, RowCount, Split
from fedcp.common.tables import as_table
from fedcp.common.training.model import rowwise_product
from support.training import (
    PROBLEM,
    SPLIT,
    ask,
    datasets_of,
    draw,
    problem_of,
    scores,
    site_of,
    steps,
)

FRAME = draw(400, np.random.default_rng(0))
WHOLE_BUDGET = rho_for(1, 1e-6)


def count(split=SPLIT):
    return RowCount(problem=PROBLEM, split=split)


def trains(dataset, split=SPLIT):
    return np.isin(np.arange(len(dataset.rows.labels)), dataset.parts(split).training)


@given(seed=st.integers(0, 2**32), people=st.booleans(), place=st.integers(0, 30))
def test_one_more_unit_moves_one_part_only_and_within_the_sensitivity(seed, people, place):
    """The rows have many twins, the score is randomised, and the unit enters anywhere."""
    rng = np.random.default_rng(seed)
    problem = problem_of(score="aps", randomize=True, rows_per_person=2 if people else 1)
    pool = draw(8, rng)
    pool.loc[0, "x"], pool.loc[1, "y"] = 1e300, np.nan
    frame, unit = pool.loc[rng.integers(8, size=30)], pool.loc[rng.integers(8, size=1 + 3 * people)]
    if people:
        frame, unit = frame.assign(person=rng.integers(12, size=30)), unit.assign(person=-1)
    secret, larger = rng.bytes(32), pd.concat([frame[:place], unit, frame[place:]])
    sites = [site_of(datasets_of(rows, problem, secret)) for rows in (frame, larger)]
    terms, moved = {"problem": problem, "split": SPLIT}, set()
    for query in (RowCount(**terms), FeatureMoments(**terms), steps(problem), scores(problem)):
        change = np.linalg.norm(ask(sites[1], query) - ask(sites[0], query))
        assert change <= query.sensitivity
        if change:
            moved.add(sites[1].ledger.entries()[-1].event.part)
    assert len(moved) == 1


def test_every_row_has_one_part_and_even_twins_draw_their_own_lots():
    dataset = datasets_of(FRAME.loc[[0] * 4000])
    parts = dataset.parts(Split(run="run", share=0.75))
    assert sorted([*parts.training, *parts.calibration]) == list(range(4000))
    assert len(parts.training) == pytest.approx(3000, abs=100)
    assert np.mean(parts.draws) == pytest.approx(0.5, abs=0.04)


def test_the_parts_are_unrelated_under_another_secret_or_run():
    first = trains(datasets_of(FRAME))
    for other in (
        trains(datasets_of(FRAME, secret=b"1" * 32)),
        trains(datasets_of(FRAME), Split(run="other", share=0.5)),
    ):
        assert np.mean(first == other) == pytest.approx(0.5, abs=0.1)


def test_a_persons_rows_are_capped_and_stay_together():
    dataset = datasets_of(FRAME.assign(person=np.arange(400) % 80), problem_of(rows_per_person=3))
    by_person = pd.Series(trains(dataset)).groupby(dataset.rows.persons)
    assert set(by_person.size()) == {3}
    assert set(by_person.mean()) == {0, 1}


def test_the_parts_share_one_budget_across_a_restart(tmp_path):
    def started(frame, ledger):
        return site_of(TrainingDataset.open(PROBLEM, as_table(frame), tmp_path), ledger)

    with closing(SqliteLedger.create(tmp_path / "ledger", Budget(1))) as ledger:
        before = started(FRAME, ledger)
        ask(before, count(), WHOLE_BUDGET)
    with closing(SqliteLedger(tmp_path / "ledger")) as ledger:
        after = started(FRAME[::-1], ledger)
        ask(after, scores(), WHOLE_BUDGET)
        assert ledger.epsilon() == pytest.approx(1)
        for query in (count(), steps(), scores()):
            with pytest.raises(BudgetError):
                ask(after, query, WHOLE_BUDGET / 100)
    assert (trains(after.dataset) == trains(before.dataset)).all()
    anew = datasets_of(FRAME[::-1], secret=site_secret(tmp_path))
    assert (trains(anew)[::-1] == trains(before.dataset)).all()
    assert stat.S_IMODE((tmp_path / "assignment.json").stat().st_mode) == 0o600


TWINS = FRAME.loc[[0, 0, 1]]
NAMED = FRAME.assign(person=range(400))


@pytest.mark.parametrize(
    ("first", "second", "secret", "split"),
    [
        pytest.param(FRAME, FRAME, bytes(32), Split(run="other", share=0.5), id="another run"),
        pytest.param(FRAME, FRAME, bytes(32), Split(run="run", share=0.5001), id="another share"),
        pytest.param(FRAME, FRAME, b"1" * 32, SPLIT, id="a new secret"),
        pytest.param(FRAME, FRAME.replace(FRAME.x[5], 999), bytes(32), SPLIT, id="a cell edited"),
        pytest.param(TWINS, TWINS[1:], bytes(32), SPLIT, id="a twin deleted"),
        pytest.param(FRAME, NAMED, bytes(32), SPLIT, id="a person column added"),
        pytest.param(
            NAMED,
            NAMED.assign(person=NAMED.person[::-1].values),
            bytes(32),
            SPLIT,
            id="people renamed",
        ),
    ],
)
def test_costs_add_whenever_a_row_could_have_changed_parts(first, second, secret, split):
    ledger = MemoryLedger(Budget(1))
    ask(site_of(datasets_of(first), ledger), count(), WHOLE_BUDGET / 2)
    site = site_of(datasets_of(second, secret=secret), ledger)
    with pytest.raises(BudgetError):
        ask(site, scores(split=split), 0.51 * WHOLE_BUDGET)
    ask(site, scores(split=split), WHOLE_BUDGET / 2)
    assert ledger.epsilon() == pytest.approx(1)


def test_no_series_of_queries_costs_a_row_more_than_the_ledger_shows():
    """Each row's own loss is added up from the answers that change when it is taken away."""
    rng = np.random.default_rng(0)
    frame = FRAME[:12]
    site = site_of(datasets_of(frame))
    exact = site_of(site.dataset)
    without = [site_of(datasets_of(frame.drop(row))) for row in frame.index]
    losses = np.zeros(len(frame))
    for _ in range(30):
        split = Split(run=rng.choice(["one", "two"]), share=rng.choice([0.4, 0.6]))
        query, rho = (count, scores)[rng.integers(2)](split=split), rng.uniform(0.001, 0.01)
        ask(site, query, rho)
        losses += [rho * (ask(exact, query) != ask(other, query)).any() for other in without]
    in_series = sum(entry.event.rho for entry in site.ledger.entries())
    assert losses.max() * (1 - 1e-6) <= rho_for(site.ledger.epsilon(), 1e-6) < 0.9 * in_series


def test_a_query_cannot_pick_its_part_or_read_unsplit_rows():
    with pytest.raises(ValidationError, match="part"):
        RowCount(problem=PROBLEM, split=SPLIT, part="calibration")
    dataset = datasets_of(FRAME)
    for query in (scores().query, scores(problem_of(score="aps"))):
        with pytest.raises(RefusalError):
            dataset.check(query)


@pytest.mark.parametrize("share", [1e-12, 1 - 1e-12])
def test_an_empty_part_answers_like_any_other(share):
    site, split = site_of(datasets_of(FRAME)), Split(run="run", share=share)
    training = count(split), FeatureMoments(problem=PROBLEM, split=split), steps(split=split)
    for query in training if share < 0.5 else [scores(split=split)]:
        assert ask(site, query).tolist() == [0] * query.length


def test_a_saved_secret_gives_the_same_parts_for_ever(fixtures, tmp_path):
    shutil.copy(fixtures / "assignment-v1.json", tmp_path / "assignment.json")
    frame = pd.DataFrame({"label": "a", "x": range(1000, 1016), "y": 0, "colour": "red"})
    dataset = datasets_of(frame, secret=site_secret(tmp_path))
    assert dataset.parts(SPLIT).training.tolist() == [0, 1, 2, 3, 4, 6, 7, 9, 10, 11]


def test_a_damaged_secret_stops_the_site_and_is_kept(tmp_path):
    text = '{"kind": "assignment", "format_version": 1, "secret": "00"}'
    (tmp_path / "assignment.json").write_text(text)
    with pytest.raises(InputError, match="damaged"):
        site_secret(tmp_path)
    assert (tmp_path / "assignment.json").read_text() == text


def test_no_edit_of_the_file_changes_a_cost_or_a_begun_runs_answers(tmp_path):
    def seen_by_the_server(later):
        state, ledger = tmp_path / str(len(later)), MemoryLedger(Budget(np.inf))
        first = site_of(TrainingDataset.open(PROBLEM, as_table(FRAME), state), ledger)
        second = site_of(TrainingDataset.open(PROBLEM, as_table(later), state), ledger)
        other, costs = Split(run="other", share=0.5), []
        before = ask(site_of(first.dataset), scores())
        assert (ask(site_of(second.dataset), scores()) == before).all()
        asked = (first, count()), (second, scores()), (second, count(other)), (second, scores())
        for site, query in asked:
            ask(site, query, WHOLE_BUDGET)
            costs.append(ledger.epsilon())
        return costs

    costs = seen_by_the_server(FRAME)
    assert costs[0] == costs[1] < costs[2] < costs[3]  # the first split was let go, so it is new
    assert seen_by_the_server(FRAME[5:].replace(FRAME.x[9], 999)) == costs


def test_a_split_that_is_divided_anew_answers_from_its_new_rows(tmp_path):
    ask(site_of(TrainingDataset.open(PROBLEM, as_table(FRAME), tmp_path)), count())
    site = site_of(TrainingDataset.open(PROBLEM, as_table(FRAME[:100]), tmp_path))
    kept = ask(site, scores()).sum()
    ask(site, count(Split(run="other", share=0.5)))
    assert ask(site, scores()).sum() < kept / 2
    assert stat.S_IMODE((tmp_path / "split.npz").stat().st_mode) == 0o600


@pytest.mark.parametrize("shape", [(1, 7), (5, 33), (1, 9000), (2, 9000), (1, 20_000)])
def test_a_row_is_rounded_alike_in_any_batch(shape):
    rng = np.random.default_rng(0)
    rows, matrix = rng.normal(size=(9, shape[1])), rng.normal(size=shape)
    together = rowwise_product(rows, matrix)
    for part in (slice(0, 1), slice(4, 5), slice(1, 3), slice(2, 9)):
        assert np.array_equal(rowwise_product(rows[part], matrix), together[part])


def test_a_dataset_says_whether_a_plan_suits_it():
    def suits(problem=PROBLEM, **recipe):
        return datasets_of(FRAME).suits(TrainJob(problem=problem, settings={}, recipe=recipe))

    assert suits()
    assert not suits(problem_of(score="aps"))
    assert not suits(model="custom")
