"""One row, person or step changes one block, and so moves the sum by at most the sensitivity."""

import warnings
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from fedcp.client.jobs.survey.blocks import blocks_of, units_of
from fedcp.client.jobs.survey.dataset import Allowance, SurveyDataset
from fedcp.client.local import LocalCalibrator
from fedcp.client.local.rows import Rows
from fedcp.common.conformal.layout import CALIBRATORS
from fedcp.common.queries.block_vectors import Audit
from fedcp.common.queries.survey import SurveyQuery
from support.surveys import GROUPED, TASK, exact_sum, noisy_line, query_of, texts


def neighbours(rows, position):
    """Return the rows without this one, and with it at an extreme target."""
    targets = rows.targets.copy()
    targets[position] = 1e6
    blank = np.where(np.arange(len(rows)) == position, np.nan, targets)
    return replace(rows, targets=blank), replace(rows, targets=targets)


def shift(query, absent, present, offer=None):
    one, other = (exact_sum(SurveyDataset(query.task, r, offer), query) for r in (absent, present))
    return np.linalg.norm(one - other) / query.sensitivity


@pytest.mark.parametrize("name", CALIBRATORS)
def test_an_extreme_fitting_row_breaks_a_naive_count_and_not_the_blocks(name):
    rows, naive, ours = noisy_line(300), [], []
    fitting, audited = slice(100), rows.take(slice(100, None))

    def covered(held):
        lower, upper = LocalCalibrator.fit(name, held.take(fitting), TASK).intervals(audited).T
        return int(((lower <= audited.targets) & (audited.targets <= upper)).sum())

    for position in range(5, 100, 10):
        absent, present = neighbours(rows, position)
        naive.append(abs(covered(present) - covered(absent)))
        if name != "online":  # a table loses the row; a stream keeps its place
            absent = absent.take(absent.complete)
        ours.append(shift(query_of(name, 3, GROUPED), absent, present))
    assert max(naive) >= 10
    assert 0.2 < max(ours) <= 1


@pytest.mark.parametrize("mode", ["blocks", "deployed"])
@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.9])
def test_the_sensitivity_covers_replacing_any_block_by_any_other(mode, alpha):
    query, rng = query_of("stable", 1, GROUPED, mode=mode, alpha=alpha), np.random.default_rng(0)
    corners = product([False, True], [-1.0, 0.0, np.inf, np.nan], [0.0, np.inf], [-1, 0, 1])
    audits = [Audit(*(np.full(3, value) for value in corner)) for corner in corners]
    for count in rng.integers(0, 8, 300):
        sizes, losses = rng.lognormal(0, 2, (2, count))
        audits.append(Audit(rng.random(count) < 0.5, sizes, losses, rng.integers(-1, 2, count)))
    vectors = np.array([query.vectors.vector(audit) for audit in audits])
    assert not vectors.any(axis=1).all(), "the default of a failed block is among them"
    farthest = pdist(vectors).max()
    assert 0.9 * query.sensitivity < farthest <= query.sensitivity
    assert np.linalg.norm(vectors, axis=1).max() < 0.95 * farthest, "a length would be too small"


def contents(blocks):
    return Counter((b.numeric.tobytes(), b.targets.tobytes()) for b in blocks)


def assert_one_differs(before, after):
    before, after = contents(before), contents(after)
    assert (before - after).total() <= 1 and (after - before).total() <= 1
    return before != after


def random_case(seed):
    """Return rows with many duplicates and blanks; blocks that may overflow or be passed over."""
    rng = np.random.default_rng(seed)
    count, kinds = rng.integers(1, 260), rng.choice([2, 5, 1000])
    x, y = rng.integers(kinds, size=(2, count))
    rows = replace(Rows.from_arrays(x), targets=np.where(rng.random(count) < 0.1, np.nan, y))
    terms = query_of("stable", 1, block_rows=30, max_blocks=int(rng.integers(1, 9))).terms
    return rng, rows, int(rng.integers(1, 9)), terms


def test_a_row_changes_one_block_or_one_unit_wherever_it_stands():
    changed = 0
    for seed in range(40):
        rng, rows, count, terms = random_case(seed)
        fewer = rows.take(rng.permutation(len(rows))[1:])
        blocks = (blocks_of(r, count, terms, in_order=False) for r in (fewer, rows))
        changed += assert_one_differs(*blocks)
        assert_one_differs(units_of(fewer, count, terms), units_of(rows, count, terms))
    assert changed > 15


@pytest.mark.parametrize("in_order", [False, True])
def test_all_of_a_persons_rows_lie_in_one_block(in_order):
    changed = 0
    for seed in range(30):
        rng, rows, count, terms = random_case(seed)
        rows = replace(rows, persons=texts(rng.integers(80, size=len(rows))))
        fewer = rows.take(rows.persons != rows.persons[0])
        blocks = [list(blocks_of(r, count, terms, in_order=in_order)) for r in (fewer, rows)]
        changed += assert_one_differs(*blocks)
        assert_one_differs(units_of(fewer, count, terms), units_of(rows, count, terms))
        homes = Counter(person for block in blocks[1] for person in set(block.persons))
        assert set(homes.values()) <= {1}
    assert changed > 10


def test_a_step_that_is_changed_blanked_or_appended_changes_one_block():
    changed = 0
    for seed in range(30):
        rng, rows, count, terms = random_case(seed)
        for other in (*neighbours(rows, rng.integers(len(rows))), rows.take(slice(-1))):
            blocks = (blocks_of(r, count, terms, in_order=True) for r in (other, rows))
            changed += assert_one_differs(*blocks)
    assert changed > 15


@pytest.mark.parametrize("name", [None, "stable"])
def test_a_person_with_very_many_rows_stays_within_the_sensitivity(name):
    task = TASK.model_copy(update={"rows_per_person": 3})
    query = query_of("stable", 3, task).model_copy(update={"calibrator": name})
    rows = replace(noisy_line(400), persons=texts(np.minimum(np.arange(400) // 2, 150)))
    rows.targets[300:] = 1e6
    assert 0.1 < shift(query, rows.take(slice(300)), rows) <= 1


@pytest.mark.parametrize("name", ["stable", "online"])
def test_an_audited_row_stays_within_the_sensitivity_of_the_deployed_mode(name):
    offer = Allowance(deployed=[LocalCalibrator.fit(name, noisy_line(300, seed=1), TASK)])
    query = query_of(name, 2, mode="deployed")
    shifts = [shift(query, *neighbours(noisy_line(200), at), offer) for at in (0, 50, 150)]
    assert 0.2 < max(shifts) <= 1


def test_a_block_that_fails_gives_zeros_and_shows_nothing(monkeypatch, capfd, caplog, recwarn):
    rows, query, fit = noisy_line(300), query_of("stable", 3), LocalCalibrator.fit
    blocks = list(blocks_of(rows, 3, query.terms, in_order=False))

    def failing(name, block, *arguments, **options):
        warnings.warn("a value of a row", stacklevel=1)
        if np.isin(block.targets, blocks[0].targets).any():
            raise ArithmeticError("a value of a row")
        return fit(name, block, *arguments, **options)

    others = rows.take(~np.isin(rows.targets, blocks[0].targets))
    expected = exact_sum(SurveyDataset(TASK, others), query)
    monkeypatch.setattr(LocalCalibrator, "fit", failing)
    assert expected.any()
    assert np.array_equal(exact_sum(SurveyDataset(TASK, rows), query), expected)
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn


@pytest.mark.parametrize("name", CALIBRATORS)
def test_degenerate_rows_never_raise_or_warn(name, capfd, recwarn):
    query, line = query_of(name, 1), noisy_line(60)
    for rows in (
        line.take(slice(0)),
        line.take(slice(3)),
        line.take(np.zeros(60, dtype=int)),
        replace(line, targets=1e307 * line.targets),
        replace(line, targets=1e-300 * line.targets, numeric=1e308 * line.numeric),
        replace(line, numeric=np.full((60, 1), np.nan)),
    ):
        assert np.linalg.norm(exact_sum(SurveyDataset(TASK, rows), query)) <= query.sensitivity
    assert capfd.readouterr() == ("", "") and not recwarn


def test_a_query_survives_the_wire():
    query = query_of("band", 7, GROUPED)
    assert SurveyQuery.model_validate_json(query.model_dump_json()) == query
