"""Rows with dates, so that a query can be about one period's rows only."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ....common.periods import Period
from ....common.queries import Query
from ....common.tables.dates import Dates
from ....common.validation import Ints
from .dataset import ScoreDataset

__all__ = ["DatedDataset"]

_BY_ROW = ("outputs", "truth", "persons", "groups")


class DatedDataset:
    """Which period a row is in follows from its own date. A person's cap holds in each period."""

    def __init__(
        self, whole: ScoreDataset, given: Mapping[str, Any], dates: Dates, time_column: str
    ) -> None:
        """`whole` is `given`, checked, so no period's rows can fail later."""
        self.time_column, self._whole, self._given, self._dates = time_column, whole, given, dates
        self._latest: dict[str | None, ScoreDataset] = {None: whole}

    def during(self, period: str | None) -> ScoreDataset:
        if period is not None and period not in self._latest:
            chosen = self._dates.within(Period.named(period))
            rows = {k: self._given[k][chosen] for k in _BY_ROW if self._given.get(k) is not None}
            part = ScoreDataset.from_outputs(self._whole.task, **{**self._given, **rows})
            self._latest = {None: self._whole, period: replace(part, reading=self._whole.reading)}
        return self._latest[period]

    def check(self, query: Query) -> None:
        self._whole.check(query.model_copy(update={"period": None}) if query.rows_of else query)

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        return self.during(query.rows_of).total(query, site, so_far)
