"""The demo's five sites as a trial federation. Each folder holds that site's rows only."""

import csv
import io
from collections import defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from ...common.errors import InputError
from ...common.jobs.choices import Choices
from ...common.tables import ReadOptions
from ..demo import write_demo_data
from ..runtimes.folders import TrialSite
from .contents import Contents, job_of_files

__all__ = ["portal_jobs"]

# Each job's files, of which it reads the first. The survey is of intervals for an animal's weight.
_DATA = {
    "calibrate": (["calibration.csv", "held-out.csv"], ReadOptions()),
    "monitor": (["dated.csv"], ReadOptions(time="date")),
    "survey": (["features.csv"], ReadOptions(target="weight")),
    "train": (["features.csv"], ReadOptions()),
}
_FIRST_WATCHED = "1990"


def portal_jobs(choices: Choices) -> list[Contents]:
    """Return each chosen job, with sites whose owners allow it."""
    with TemporaryDirectory(prefix="fedcp-") as scratch:
        write_demo_data(scratch)
        return [_job(name, Path(scratch), choices) for name in choices.jobs]


def _job(name: str, folder: Path, choices: Choices) -> Contents:
    if name not in _DATA:
        raise InputError(f"the demo has no data for the job {name}; give a FILE")
    (file, *others), reading = _DATA[name]
    if reading.time:
        settings = choices.settings.model_copy(update={"period": _FIRST_WATCHED})
        choices = replace(choices, jobs=[name], settings=settings)
    job, sites = job_of_files(name, [folder / file], replace(choices, reading=reading))
    rows = {each: _by_site(folder / each) for each in (file, *others)}
    source = {"data": file, "reading": asdict(reading)}
    return job, {
        site: TrialSite({name: {**own.offers[name], **source}}, {f: rows[f][site] for f in rows})
        for site, own in sites.items()
    }


def _by_site(path: Path) -> dict[str, bytes]:
    """Split a file whose first column is the site."""
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    shares: dict[str, io.StringIO] = defaultdict(lambda: io.StringIO(newline=""))
    for row in rows:
        lines = [row] if row[0] in shares else [header, row]
        csv.writer(shares[row[0]], lineterminator="\n").writerows(lines)
    return {site: text.getvalue().encode() for site, text in shares.items()}
