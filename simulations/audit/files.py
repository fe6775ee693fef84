"""Cases that start from files: a site is set up on one, and started again after a hostile row."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...client.jobs.registry import JOBS
from ...client.network.config import SiteConfig, Terms
from ...client.setup import offer_table, write_site
from ...client.site.release import Dataset
from ...common.errors import FedcpError, FedcpWarning, InputError
from ...common.jobs.choices import Choices
from ...common.messages.settings import Settings
from ...common.queries import Query
from ...common.tables import ReadOptions
from .case import SITE

__all__ = ["FileCase", "as_parquet", "as_text", "as_workbook", "started"]

Row = Sequence[Any]
Writer = Callable[[Path, Sequence[Row]], None]  # the first row is the header


def as_text(delimiter: str = ",") -> Writer:
    """Return a writer that quotes nothing, as a careless export does.

    A lone surrogate becomes the raw byte that it stands for, which is not UTF-8.
    """

    def write(path: Path, rows: Sequence[Row]) -> None:
        lines = (delimiter.join(map(str, row)) + "\n" for row in rows)
        path.write_bytes("".join(lines).encode(errors="surrogateescape"))

    return write


def as_workbook(path: Path, rows: Sequence[Row], *, earlier: Sequence[Row] = ()) -> None:
    """Write the sheet "rows", after a sheet that holds `earlier`."""
    import openpyxl

    book = openpyxl.Workbook()
    for sheet, held in ((book.worksheets[0], earlier), (book.create_sheet("rows"), rows)):
        for row in held:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(path)


def as_parquet(path: Path, rows: Sequence[Row]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table({name: cells for name, *cells in zip(*rows, strict=True)}), path)


@dataclass(frozen=True)
class FileCase:
    """Two files for one `job`. The first holds `rows`, and the second also `hostile`, as row `at`.

    In a `stream`, whose positions are public, the hostile row takes the place of that row. With
    `afresh`, the site is set up anew on the second file, where otherwise it keeps its config.
    `reading` is what the owner tells `fedcp init`, and `terms` are added to the job's table.
    """

    query: Query
    variant: str
    job: str
    rows: Sequence[Row]
    hostile: Row
    at: int = 1
    stream: bool = False
    afresh: bool = False
    write: Writer = field(default_factory=as_text)
    reading: ReadOptions = field(default_factory=ReadOptions)
    terms: Mapping[str, Any] = field(default_factory=dict)

    @property
    def edited(self) -> list[Row]:
        return [*self.rows[: self.at], self.hostile, *self.rows[self.at + self.stream :]]


@contextmanager
def started(case: FileCase) -> Iterator[tuple[Dataset, Dataset | str]]:
    """Yield what a site holds on each file, or for the second, why it refuses to start.

    Its config is written as `fedcp init` writes it, and its rows load as `fedcp site` loads them.
    """
    with (
        tempfile.TemporaryDirectory(prefix="fedcp-") as scratch,
        warnings.catch_warnings(action="ignore", category=FedcpWarning),  # about made-up rows
    ):
        data, first, second = (Path(scratch, name) for name in ("rows", "first", "second"))
        case.write(data, case.rows)
        try:
            _set_up(case, data, first)
            absent = SiteConfig.load(first / "site.toml").dataset(case.job)
        except InputError as error:  # a site that refused every file would pass every case
            raise FedcpError(
                f"the audit's sound file for {case.variant!r} fails: {error}"
            ) from None
        case.write(data, case.edited)
        present: Dataset | str
        try:
            if case.afresh:
                _set_up(case, data, second)
            else:  # in one folder, rows that a job keeps in its state would hide the edit
                shutil.copytree(first, second)
            present = SiteConfig.load(second / "site.toml").dataset(case.job)
        except InputError as error:
            present = str(error).replace(str(data), data.name)
        yield absent, present


def _set_up(case: FileCase, data: Path, folder: Path) -> None:
    """Write a new site's folder. Its server's address is never called."""
    job = JOBS[case.job]
    agreed = getattr(case.query, job.spec.agreed).model_dump(exclude_defaults=True)
    choices = Choices(
        jobs=[case.job],
        settings=Settings(),
        scoring={},
        reading=case.reading,
        classes=(),
        features=(),
        calibrators=(),
    )
    table = offer_table(job, data, agreed, choices) | dict(case.terms)
    write_site(folder, SITE, "localhost:9092", Terms(budget=1), {case.job: table})
