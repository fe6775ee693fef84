from datetime import date, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.common.errors import InputError
from fedcp.common.periods import LENGTHS, Period
from fedcp.common.tables import ReadOptions, read_table, settle
from fedcp.common.tables.dates import read_dates
from fedcp.common.tables.frames import as_table

DAYS = st.dates(date(1970, 1, 1), date(2068, 12, 31))
FORMS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT23:59:00-08:00", "%Y-%m-%d 00:00:00.000"),
    *("%d.%m.%Y", "%d.%m.%y 8:15", "%d %b %Y", "%d-%b-%y", "%d%b%Y:10:30:00", "%B %d, %Y"),
    *("%A, %d %B %Y", "%a %b %d %Y", "%b %d, %Y 3:05 PM", "%Y年%m月%d日"),
]


def days_of(texts, length=None, **options):
    dates = read_dates(as_table({"time": texts}), ReadOptions(**options), length)
    return list(map(date.fromordinal, dates.first.tolist()))


@given(DAYS, st.sampled_from(LENGTHS))
def test_periods_are_those_of_pandas_and_their_names_invert(day, length):
    period, peer = Period.of(day, length), pd.Period(day, length[0].upper())
    assert (period.start, period.end - timedelta(1)) == (
        peer.start_time.date(),
        peer.end_time.date(),
    )
    assert Period.named(str(period)) == period
    assert period.following == Period.of(period.end, length)


@pytest.mark.parametrize("name", ["2025-13", "2025-Q5", "2025-Q0", "2025-W53", "25-01", "March"])
def test_a_name_of_no_period_is_refused(name):
    with pytest.raises(InputError, match="a period is named like"):
        Period.named(name)


@given(st.lists(DAYS, min_size=1, max_size=4))
def test_a_date_is_read_however_it_is_written(days):
    for form in FORMS:
        assert days_of([day.strftime(form) for day in days]) == days, form
    for form, order in (("%d/%m/%Y", "dmy"), ("%m/%d/%y 9:00 AM", "mdy"), ("%m.%d.%Y", "mdy")):
        assert days_of([day.strftime(form) for day in days], date_order=order) == days
    assert days_of(days) == days_of(pd.to_datetime(days) + pd.Timedelta("13h")) == days


def test_a_month_or_a_year_serves_only_periods_that_hold_it():
    march = ["2025-03", "03/2025", "Mar 2025", "202503", "2025m3"]
    assert days_of(march, "month") == [date(2025, 3, 1)] * 5
    assert days_of([1977, 2002], "year") == [date(1977, 1, 1), date(2002, 1, 1)]
    assert days_of(["2025Q2", "2025-W02"], "year") == [date(2025, 4, 1), date(2025, 1, 6)]
    with pytest.raises(InputError, match="does not tell which week"):
        days_of(march, "week")


def test_the_column_settles_the_order_of_day_and_month_or_the_flag_is_named():
    assert days_of(["03/04/2025", "03/25/2025"])[0] == date(2025, 3, 4)
    assert days_of(["03/04/2025", "25/03/2025"])[0] == date(2025, 4, 3)
    with pytest.raises(InputError, match=r"'03/04/2025' needs the order .* --date-order"):
        days_of(["01/01/2025", "03/04/2025"])
    for bad in ("03/25/2025", "2025-02-30", "soon", "", "45296"):
        with pytest.raises(InputError, match="is not a date"):
            days_of(["25/03/2025", "26/03/2025", bad])


def test_at_a_real_site_no_row_settles_the_order_for_another(tmp_path):
    (path := tmp_path / "rows.csv").write_text("time,x\n03/04/2025,1\n25/03/2025,2\n")
    options = settle(path, ReadOptions())
    with pytest.raises(InputError, match=r"row 2.*--date-order"):
        read_dates(read_table(path, options, guess=False), options)
