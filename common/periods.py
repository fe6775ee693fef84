"""Public periods of the calendar, known by names such as 2025-03, 2025-W09, 2025-Q1 and 2025."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator

from .errors import InputError

__all__ = ["LENGTHS", "Length", "Period", "PeriodName"]

Length = Literal["week", "month", "quarter", "year"]
LENGTHS: tuple[str, ...] = get_args(Length)

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NAME = re.compile(r"([12][0-9]{3})(?:-(W|Q|)([0-9]{1,2}))?")


@dataclass(frozen=True, order=True)
class Period:
    """Periods of one length never overlap. Weeks are ISO's, from Monday."""

    start: date
    length: str

    @classmethod
    def of(cls, day: date, length: str) -> Self:
        """Return the period that holds a day."""
        if length == "week":
            return cls(day - timedelta(day.weekday()), length)
        return cls(date(day.year, day.month - (day.month - 1) % _MONTHS[length], 1), length)

    @classmethod
    def named(cls, name: str) -> Self:
        """Invert `str`.

        >>> Period.named("2024-Q4").following, Period.named("2020-W53").end
        (Period(start=datetime.date(2025, 1, 1), length='quarter'), datetime.date(2021, 1, 4))
        """
        if match := _NAME.fullmatch(name.strip().upper()):
            year, mark, number = int(match[1]), match[2], int(match[3] or 1)
            with suppress(ValueError):
                if mark == "W":
                    return cls(date.fromisocalendar(year, number, 1), "week")
                length = {None: "year", "Q": "quarter", "": "month"}[mark]
                return cls(date(year, (number - 1) * _MONTHS[length] + 1, 1), length)
        raise InputError(
            f"a period is named like 2025-03, 2025-W09, 2025-Q1 or 2025, not {name!r:.40}"
        )

    def __str__(self) -> str:
        year, month = self.start.year, self.start.month
        return {
            "week": "{}-W{:02}".format(*self.start.isocalendar()),
            "month": f"{year}-{month:02}",
            "quarter": f"{year}-Q{(month + 2) // 3}",
            "year": f"{year}",
        }[self.length]

    @property
    def end(self) -> date:
        """The first day after the period."""
        if self.length == "week":
            return self.start + timedelta(7)
        years, month = divmod(self.start.month - 1 + _MONTHS[self.length], 12)
        return date(self.start.year + years, month + 1, 1)

    @property
    def following(self) -> Self:
        return type(self)(self.end, self.length)


# One spelling for each period, so that a ledger cannot be made to take one for two.
PeriodName = Annotated[str, AfterValidator(lambda name: str(Period.named(name)))]
