"""A column of dates, as people write them. The day counts as written, in any time zone."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from ..conformal.categories import month_number
from ..errors import InputError
from ..periods import Period
from ..validation import Bools, Ints
from .names import shown
from .options import DATE_ORDERS, ReadOptions
from .roles import require_role
from .table import Table

__all__ = ["Dates", "read_dates"]

_Span = tuple[date, date]  # the first and the last day that a text can mean

_CLOCK = re.compile(
    r"(?<=\d)(,? +|t|:(?=\d\d:\d\d:))\d{1,2}:\d\d.*|^(mon|tue|wed|thu|fri|sat|sun)\w*\W+"
)
_Y, _YY = r"(?P<y>[12]\d{3})", r"(?P<y>[12]\d{3}|\d\d)"
_M, _D, _NAMED = r"(?P<m>\d\d?)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})\.?"
_EITHER_WAY = re.compile(rf"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?{_YY}\.?", re.ASCII)
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_Y}[-/.年] ?{_M}[-/.月] ?{_D}[.日]?(?:z|[+-]\d\d:\d\d)?",
        rf"{_Y}(?P<m>\d\d)(?P<d>\d\d)(?:\.0)?",
        rf"{_Y}[-/ ]{_NAMED}[-/ ]{_D}",
        rf"{_D}\.?(?: of)?[-/ ]?{_NAMED},?[-/ ]?{_YY}",
        rf"{_NAMED}[- ]{_D}(?:, ?|[- ]){_Y}",
        rf"{_Y}[-/m]{_M}",
        rf"{_Y}(?P<m>\d\d)",
        rf"{_M}[-/.]{_Y}",
        rf"{_NAMED},?[-/ ]?{_Y}",
    )
]
_PERIOD = re.compile(r"(\d{4})(?:\.0|[- ]?([qw])(\d\d?))?", re.ASCII)
_CENTURY_TURNS = 69  # as in POSIX: 68 is 2068, and 69 is 1969


@dataclass(frozen=True)
class Dates:
    """The first and the last day that each row can mean, as ordinals. 2025-03 is a whole month."""

    first: Ints
    last: Ints

    @classmethod
    def of(cls, spans: list[_Span], codes: Ints) -> Self:
        days = np.array([[day.toordinal() for day in span] for span in spans], dtype=np.int64)
        return cls(*days.reshape(-1, 2)[codes].T)

    def within(self, period: Period) -> Bools:
        """Mark the rows that lie wholly in a period. No row lies in two of one length."""
        return (period.start.toordinal() <= self.first) & (self.last < period.end.toordinal())

    def periods(self, length: str) -> list[Period]:
        """Return the periods that hold a row, in order."""
        days = np.unique(self.first).tolist()
        return sorted({Period.of(date.fromordinal(day), length) for day in days})


def read_dates(table: Table, options: ReadOptions, length: str | None = None) -> Dates:
    """Read the time column, and refuse a date too vague to lie in one period of that `length`.

    Where `date_order` is not given, the whole column may settle it, but not at a real site.
    """
    column = require_role(table, options, "time")
    codes, names = table.categories(column)
    stripped, merged = np.unique([_CLOCK.sub("", n.lower()) for n in names], return_inverse=True)
    texts, rows = stripped.tolist(), merged[codes]

    def refusal(at: int, why: str) -> InputError:
        row = int(np.argmax(rows == at))
        return InputError(
            f"{table.locate(row)}, column {shown(column)}: {shown(names[codes[row]])} {why}"
        )

    orders = [options.date_order] if options.date_order or table.strict else DATE_ORDERS
    readings = [[_span(text, order, options.date_order) for text in texts] for order in orders]
    readings.sort(key=lambda spans: spans.count(None))
    rival, spans = readings[-1] if None not in readings[-1] else readings[0], []
    for at, span in enumerate(readings[0]):
        if span != rival[at] or (
            orders == [None] and _EITHER_WAY.fullmatch(texts[at]) and not span
        ):
            raise refusal(at, "needs the order of day and month: give --date-order dmy or mdy")
        if span is None:
            raise refusal(at, "is not a date in the column's order; write it like 2025-03-31")
        if length and span[1] >= Period.of(span[0], length).end:
            raise refusal(at, f"does not tell which {length} it is in")
        spans.append(span)
    return Dates.of(spans, rows)


def _span(text: str, order: str | None, given: str | None) -> _Span | None:
    with suppress(ValueError):
        if match := _EITHER_WAY.fullmatch(text):
            first, mark, second, year = match.groups()
            order = given or ("dmy" if mark == "." else order)  # 05.01.2024 is a day-first form
            if order is None:
                return None
            return _days(year, second, first) if order == "dmy" else _days(year, first, second)
        if match := _PERIOD.fullmatch(text):
            period = Period.named(f"{match[1]}-{match[2]}{match[3]}" if match[2] else match[1])
            return period.start, period.end - timedelta(1)
        if match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None):
            return _days(match["y"], match["m"], match.groupdict().get("d"))
    return None


def _days(year: str, month: str, day: str | None) -> _Span:
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_TURNS else 2000
    start = date(century + int(year), month_number(month), int(day or 1))
    return (start, start) if day else (start, Period.of(start, "month").end - timedelta(1))
