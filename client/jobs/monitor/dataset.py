"""The rows behind a monitor's queries."""

from collections.abc import Callable
from dataclasses import dataclass

from ....common.errors import RefusalError
from ....common.queries import LabelCounts, Query, ScoreHistogram
from ....common.validation import Ints
from ...calibration import Calibration
from ..calibrate.dated import DatedDataset

__all__ = ["MonitorDataset"]


@dataclass(frozen=True)
class MonitorDataset:
    """No answer reads `calibration`, which depends on the site's exact rows."""

    rows: DatedDataset
    calibration: Callable[[str], Calibration]  # of the named run

    @property
    def time_column(self) -> str:
        return self.rows.time_column

    def check(self, query: Query) -> None:
        if not (isinstance(query, ScoreHistogram | LabelCounts) and query.rows_of):
            raise RefusalError("this site offers these rows only for counts of one period")
        self.rows.check(query)

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        return self.rows.total(query, site, so_far)
