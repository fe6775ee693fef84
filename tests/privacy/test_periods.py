"""Budgets for public periods: what composes in parallel, and what does not."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.jobs.calibrate.dated import DatedDataset
from fedcp.client.site.ledger import Budget
from fedcp.client.site.periods import Periods
from fedcp.client.site.release import Policy, Site
from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.conformal.task import Task
from fedcp.common.errors import BudgetError, RefusalError
from fedcp.common.messages.request import Request
from fedcp.common.privacy.accounting import rho_for
from fedcp.common.privacy.noise import SecureNoise
from fedcp.common.queries import LabelCounts, ScoreHistogram
from fedcp.common.tables.dates import Dates

TASK = Task(classes=("x", "y"))
MONTHS = Periods(column="seen", budget=1)
DAYS = st.dates(date(2024, 12, 20), date(2025, 4, 10))
SPANS = st.tuples(DAYS, DAYS).map(sorted) | DAYS.map(lambda day: (day, day))


def dated(spans, column="seen"):
    given = {"outputs": np.tile([0.7, 0.3], (len(spans), 1)), "truth": np.full(len(spans), "x")}
    dates = Dates.of(spans, np.arange(len(spans)))
    return DatedDataset(ScoreDataset.from_outputs(TASK, **given), given, dates, column)


@pytest.fixture
def ask(tmp_path):
    """Start the site afresh, ask about a period at ε = 1, and return the ledger's total."""
    SqliteLedger.create(tmp_path / "ledger", Budget(1)).close()

    def asked(period, run="r", periods=MONTHS, column="seen"):
        ledger = SqliteLedger(tmp_path / "ledger")
        ledger.period_budget = periods and Budget(periods.budget)
        site = Site(
            name="a",
            dataset=dated([(date(2025, 1, 5),) * 2], column),
            ledger=ledger,
            policy=Policy(periods=periods),
            noise=SecureNoise(),
            masks=None,
            today=lambda: date(2025, 5, 31),
        )
        query = LabelCounts(task=TASK, period=period)
        terms = {"rho": rho_for(1, 1e-6), "aggregation": "plain", "participants": ("a",)}
        site.release(Request(run=f"{run}{period}", round=0, query=query, **terms))
        return ledger.epsilon()

    return asked


def test_disjoint_periods_cost_a_row_as_much_as_one(ask):
    assert [ask(f"2025-0{month}") for month in (1, 2, 3, 4)] == pytest.approx([1] * 4)
    for spelling in ("2025-02", "2025-2"):
        with pytest.raises(BudgetError, match="period 2025-02"):
            ask(spelling, run="again")
    assert 1.4 < ask(None) < 2  # the main budget is still there, and adds to each period's


@pytest.mark.parametrize(
    ("other", "terms"),
    [("2025-02", {"periods": None}), ("2025-Q1", {}), ("2025-02", {"column": "discharged"})],
)
def test_costs_add_without_the_opt_in_and_for_periods_that_it_does_not_name(ask, other, terms):
    ask(other, **terms)
    with pytest.raises(BudgetError, match="site's privacy budget"):
        ask(other.replace("-02", "-03"), run="next", **terms)


def test_a_period_is_refused_until_it_has_ended(ask):
    with pytest.raises(RefusalError, match="not ended"):
        ask("2025-05")
    assert ask("2025-04") == pytest.approx(1)


@given(st.lists(SPANS, max_size=8), SPANS, st.sampled_from(["{:02}", "W{}", "Q{}"]))
def test_one_row_moves_all_periods_together_by_at_most_the_sensitivity(spans, added, form):
    names = ["2024-12"] * (form == "{:02}") + [f"2025-{form.format(at)}" for at in (1, 2, 3, 4)]
    queries = [ScoreHistogram(task=TASK, edges=(0.5,), period=name) for name in names]
    before, after = (
        np.array([rows.total(query, "a", np.zeros(2, int)) for query in queries])
        for rows in (dated(spans), dated([*spans, added]))
    )
    assert np.linalg.norm(after - before) <= queries[0].sensitivity
