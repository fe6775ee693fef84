"""What every job is at a site: load the rows, hold them for queries, and finish."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

from ...common.config_values import ConfigPath
from ...common.conformal.rows import require_persons
from ...common.files.atomic import PathLike
from ...common.jobs.base import Job
from ...common.jobs.choices import Choices
from ...common.tables import ReadOptions, Table, read_table
from ...common.tables.cases import rows_of_site
from ...common.values import Value
from ..site.release import Dataset

__all__ = ["Offer", "SiteJob", "SiteResult", "own_rows"]


class Offer(Value):
    """A job's table in a site's config. Of a file with a site column, it offers this site's rows.

    A subclass adds the job's agreed field.
    """

    data: ConfigPath
    reading: ReadOptions = ReadOptions()

    @property
    def is_table(self) -> bool:
        return self.data.suffix != ".npz"

    def table(self, site: str, rows_per_person: int) -> Table:
        """Nothing is detected, or one row could change how all the others are read."""
        require_persons(rows_per_person, self.reading.person, "a person column (--person-column)")
        return own_rows(read_table(self.data, self.reading, guess=False), site, self.reading)


def own_rows(table: Table, site: str, options: ReadOptions) -> Table:
    return rows_of_site(table, site, options) if options.site or table.find("site") else table


class SiteResult(Protocol):
    """What a run leaves a site with. It is never sent."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    def with_privacy(self, privacy: dict[str, float], *, simulated_noise: bool = False) -> Self: ...

    def save(self, path: PathLike) -> None: ...


class SiteJob(ABC):
    spec: ClassVar[type[Job]]
    offer: ClassVar[type[Offer]]
    result_file: ClassVar[str] = "result.json"
    libraries: ClassVar[tuple[str, ...]] = ()  # slow imports, for a simulation's sites to share
    extra: ClassVar[str] = ""  # the package's extra that a site needs for this job

    @abstractmethod
    def load(self, offer: Any, site: str, state: Path) -> Dataset:
        """Read and check every row, so that no later request can fail on one."""

    def suits(self, job: Any, offer: Any) -> bool:
        """Say whether a run's public settings are this site's. No row has a say."""
        return getattr(job, job.agreed) == getattr(offer, job.agreed)

    def finish(self, outcome: Any, site: str, dataset: Any) -> SiteResult | None:
        """Combine the public outcome with the site's own rows. It sends and costs nothing."""
        return None

    def write_page(self, path: Path, result: Any, facts: dict[str, Any]) -> str | None:
        """Write a page on the result, with the run, its date and its cost. Return the verdict."""
        return None

    def open_result(self, path: Path, module: str | None) -> SiteResult | None:
        """Open what `finish` returned and the site saved."""
        return None

    def terms_from(self, choices: Choices) -> dict[str, Any]:
        """Return any terms of the owner's own that `fedcp init` writes into the job's table."""
        return {}
