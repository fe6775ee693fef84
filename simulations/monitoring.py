"""Monitoring every site on one machine, period after period."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..client.applying import OnOutputs, Use
from ..client.calibration import Calibration
from ..client.jobs.calibrate.dataset import ScoreDataset
from ..client.jobs.calibrate.dated import DatedDataset
from ..client.jobs.monitor.dataset import MonitorDataset
from ..client.watching.breakdown import by_period
from ..common.conformal.rows import require_persons
from ..common.conformal.task import SCORE_KINDS
from ..common.errors import FedcpError, InputError
from ..common.files.atomic import PathLike
from ..common.files.documents import open_document
from ..common.jobs.monitor import MonitorJob, MonitorSettings
from ..common.periods import LENGTHS, Period
from ..common.tables import ReadOptions, Table, cases_from, read_site_tables, read_table
from ..common.tables.dates import read_dates
from ..common.tables.frames import as_table
from ..common.tables.names import listed
from ..common.tables.roles import reading_for
from ..common.validation import check_choice
from ..server.federation import Progress
from .forms import as_options, is_frame
from .running import generator, run_job
from .saving import save_sites
from .simulation import Simulation

__all__ = ["Monitoring", "monitor"]

_MOST_PERIODS = 2000


@dataclass(frozen=True, repr=False)
class Monitoring:
    """What `monitor` returns.

    Attributes
    ----------
    sites : dict
        Each site's `Calibration` for the next period.
    report : dict
        `periods`, each with `period`, `coverage`, `tracked_coverage` and `alarm`; and
        `first_alarm`. For a cut-off, coverage is its sensitivity.
    """

    sites: dict[str, Calibration]
    report: dict[str, Any]

    def __repr__(self) -> str:
        periods, alarm = len(self.report["periods"]), self.report["first_alarm"]
        return f"Monitoring(periods={periods}, first_alarm={alarm!r})"

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.html and sites/<site>.json.

        Parameters
        ----------
        folder : path-like
        """
        from ..server.jobs.monitor.page import write_report

        save_sites(folder, self.sites)
        write_report(folder, self.report)


def monitor(
    run: Simulation | PathLike,
    data: Iterable[PathLike] | Any,
    *,
    time_column: str = "date",
    period: str = "month",
    epsilon: float = 1.0,
    delta: float = 1e-6,
    aggregation: str | None = None,
    colluders: int = 1,
    reading: ReadOptions | Mapping[str, Any] | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Monitoring:
    """Watch a calibration across its sites, with the real protocol and site code.

    Parameters
    ----------
    run : Simulation or path-like
        What `simulate` returned, or the folder that it was saved to.
    data : paths or data frame
        The sites' later rows, as for `simulate`, with their dates.
    time_column : str
    period : {"week", "month", "quarter", "year"}
    epsilon, delta : float
        What each period costs each site.
    aggregation, colluders, reading, seed, progress
        As for `simulate`. `reading` may give a `date_order`, "dmy" or "mdy".

    Returns
    -------
    Monitoring

    Examples
    --------
    >>> import fedcp, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> def rows(error, date):
    ...     columns = {"site": list("abc") * 500, "target": rng.normal(0, error, 1500)}
    ...     return pd.DataFrame(columns | {"prediction": 0, "date": date})
    >>> run = fedcp.simulate(rows(1, "2024-12-31"), seed=0)
    >>> monitor(run, pd.concat([rows(1, "2025-01-15"), rows(1.5, "2025-02-15")]), seed=0)
    Monitoring(periods=2, first_alarm='2025-02')
    """
    run = run if isinstance(run, Simulation) else _opened(Path(run))
    terms = MonitorSettings.checked(
        epsilon=epsilon, delta=delta, aggregation=aggregation, colluders=colluders
    )
    first, rng = next(iter(run.sites.values())), generator(seed)
    options = as_options(reading, first.positive).filled({"time": time_column})
    tables, options = _tables(data, run.sites, options)
    datasets, periods = _datasets(
        tables, run.sites, options, check_choice(period, "period", LENGTHS), rng
    )
    report = run.report
    for done, name in enumerate(periods, 1):
        settings = terms.model_copy(update={"period": name})
        job = MonitorJob.checked(task=first.task, settings=settings, earlier=report)
        sites, report = run_job(_Plan(job, datasets), rng=rng)
        if progress:
            progress(done, len(periods))
    alone = _alone(tables, run.sites, Use(reading=options, seed=seed), period)
    return Monitoring(sites, report | {"alone": alone})


@dataclass(frozen=True)
class _Plan:
    job: MonitorJob
    held: Mapping[str, MonitorDataset]

    def datasets(self, rng: np.random.Generator | None) -> Mapping[str, MonitorDataset]:
        return self.held

    def trial_sites(self) -> Any:
        raise InputError("real processes monitor one period at a time; see fedcp init")


def _opened(path: Path) -> Simulation:
    folder = path.parent if path.is_file() else path
    with open_document(folder / "report.json", "report") as report:
        files = [Calibration.load(file) for file in sorted((folder / "sites").glob("*.json"))]
        sites = {c.site: c for c in files if c.site in report.get("sites", ())}
        if lost := [
            name for name in report.get("sites", report["participants"]) if name not in sites
        ]:
            raise FedcpError(f"{folder / 'sites'} has no calibration of {listed(lost)}")
        return Simulation(sites, report)


def _tables(
    data: Any, sites: Mapping[str, Calibration], options: ReadOptions
) -> tuple[dict[str, Table], ReadOptions]:
    """Read the files by what the calibrations remember of theirs."""
    given = [data] if is_frame(data) or isinstance(data, str | os.PathLike) else list(data)
    whole = [as_table(each) if is_frame(each) else read_table(each, options) for each in given]
    if whole:
        options = reading_for(whole[0], options, next(iter(sites.values())).reading)
    tables = read_site_tables(whole, options)
    if strangers := [name for name in tables if name not in sites]:
        raise InputError(f"the run did not calibrate {listed(strangers)}, only {listed(sites)}")
    return tables, options


def _datasets(
    tables: Mapping[str, Table],
    sites: Mapping[str, Calibration],
    options: ReadOptions,
    length: str,
    rng: np.random.Generator | None,
) -> tuple[dict[str, MonitorDataset], list[str]]:
    """Return each site's rows, and every period from the first to the last."""
    datasets, seen = {}, set[Period]()
    for name, calibration in sites.items():
        task, table = calibration.task, tables.get(name, next(iter(tables.values())).take([]))
        require_persons(task.rows_per_person, options.person, "a person column (--person-column)")
        kind, classes = SCORE_KINDS[task.score], task.classes or None
        cases = cases_from(table, options, kind=kind, classes=classes, groups=task.case_groups)
        given: dict[str, Any] = {"outputs": cases.outputs, "truth": cases.named_truth, "rng": rng}
        given |= {"persons": cases.persons, "groups": cases.groups}
        dates = read_dates(table, options, length)
        rows = DatedDataset(
            ScoreDataset.from_outputs(task, **given), given, dates, str(options.time)
        )
        datasets[name] = MonitorDataset(rows, partial(_own, calibration))
        seen.update(dates.periods(length))
    periods = [min(seen)]
    while periods[-1] < max(seen):
        periods.append(periods[-1].following)
        if len(periods) > _MOST_PERIODS:
            raise InputError(
                f"{min(seen)} to {max(seen)} is over {_MOST_PERIODS:,} periods; check the dates"
            )
    return datasets, list(map(str, periods))


def _own(calibration: Calibration, run: str) -> Calibration:
    return calibration


def _alone(
    tables: Mapping[str, Table], sites: Mapping[str, Calibration], use: Use, length: str
) -> dict[str, Any]:
    """Return what each site would have seen by `fedcp evaluate`, and one site's periods."""
    seen = {
        name: by_period(OnOutputs(sites[name]), rows, use, length) for name, rows in tables.items()
    }
    middling = sorted(tables, key=lambda name: len(tables[name]))[len(tables) // 2]
    alarms = {name: watch["first_alarm"] for name, watch in seen.items()}
    return {"first_alarms": alarms, "site": middling, "periods": seen[middling]["periods"]}
