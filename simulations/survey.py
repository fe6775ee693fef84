"""A survey of the local calibrators, with every site on one machine."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..client.local import LocalCalibrator
from ..client.local.rows import Rows
from ..client.survey import Offer, SurveyHoldings
from ..common.conformal.layout import CALIBRATORS
from ..common.errors import InputError
from ..common.files.atomic import PathLike
from ..common.messages.survey import SurveySettings
from ..common.queries.survey import SurveyTask
from ..common.tables import ReadOptions
from ..common.validation import check_choice, check_count, check_fraction
from ..server import survey as protocol
from ..server.federation import Federation, Progress
from .runtimes.inprocess import DirectCalls, simulated_sites
from .simulation import RUNTIMES
from .sites import at_site
from .survey_inputs import read_sites, read_streams, suitable_width, write_site

__all__ = ["survey", "survey_holdings", "survey_rows"]


def survey(
    files: Iterable[PathLike],
    calibrators: str | Sequence[str],
    *,
    reading: ReadOptions | None = None,
    features: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    group: str | None = None,
    groups: Sequence[str] | None = None,
    rows_per_person: int = 1,
    wide: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Survey the sites in these files, and return the report. `settings` go to `survey_rows`.

    The kinds of the columns, and any classes, groups or `max_width` left out, are taken from the
    files. With `wide`, each numeric column of one file is a site's stream.
    """
    names = [calibrators] if isinstance(calibrators, str) else list(calibrators)
    reading = reading or ReadOptions()
    if not wide:
        columns = {"features": features, "ignore": ignore, "categorical": categorical}
        sites, task, taken = read_sites(files, reading, columns, group, groups, rows_per_person)
    elif names != ["online"] or group or groups or categorical or reading.person:
        raise InputError("a wide table suits the online calibrator only, with no groups or persons")
    else:
        sites, task, taken = read_streams(files, reading, features, ignore), SurveyTask(), []
    report = survey_rows(sites, task, names, **settings)
    return report | {"taken_from_rows": taken + report["taken_from_rows"]}


def survey_rows(
    sites: Mapping[str, Rows],
    task: SurveyTask,
    calibrators: Sequence[str],
    *,
    alpha: float = 0.1,
    max_width: float | None = None,
    runtime: str = "inprocess",
    seed: int | None = None,
    progress: Progress | None = None,
    **more: Any,
) -> dict[str, Any]:
    """Survey rows that are already read. `more` are the other fields of `SurveySettings`.

    In the deployed mode each site fits on half of its rows, and the other half is audited.
    """
    for name in calibrators:
        task.check_serves(name)
    taken = ["max_width"] if max_width is None and not task.classes else []
    if taken:
        max_width = suitable_width(sites, calibrators, check_fraction(alpha, "alpha"))
    settings = SurveySettings.checked(
        task=task, calibrators=calibrators, alpha=alpha, max_width=max_width, **more
    )
    in_process = check_choice(runtime, "runtime", RUNTIMES) == "inprocess"
    seeded = seed is not None and check_count(seed, "seed", least=0) >= 0 and in_process
    settings.aggregation_for(len(sites))
    prepared = {}
    for name, rows in sites.items():
        with at_site(name):
            prepared[name] = _deploy(rows, settings) if settings.mode == "deployed" else (rows, [])
    if in_process:
        holdings = {
            name: SurveyHoldings(task, rows, _offer(settings, deployed))
            for name, (rows, deployed) in prepared.items()
        }
        rng = np.random.default_rng(seed) if seeded else None
        report = survey_holdings(holdings, settings, rng=rng, progress=progress)
    else:
        report = _in_processes(prepared, settings, runtime, progress)
    return report | {"runtime": runtime, "simulated_noise": seeded, "taken_from_rows": taken}


def survey_holdings(
    holdings: Mapping[str, SurveyHoldings],
    settings: SurveySettings,
    *,
    rng: np.random.Generator | None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run the real protocol and site code by direct calls. With no `rng`, the noise is real."""
    transport = DirectCalls(simulated_sites(holdings, settings, rng))
    run = None if rng is None else "simulated"
    federation = Federation(transport, list(holdings), settings, run=run, progress=progress)
    return protocol.survey(federation, settings)


def _deploy(rows: Rows, settings: SurveySettings) -> tuple[Rows, list[LocalCalibrator]]:
    """Return the rows to audit, and calibrators fitted on the others: a stream's first half."""
    if "online" in settings.calibrators and rows.persons is None:
        fits = np.arange(len(rows)) < len(rows) // 2
    else:
        fits = rows.unit_keys() >= np.uint64(2**63)
    fitted = [
        LocalCalibrator.fit(name, rows.take(fits), settings.task, alpha=settings.alpha)
        for name in settings.calibrators
    ]
    return rows.take(~fits), fitted


def _offer(settings: SurveySettings, deployed: Sequence[Path | LocalCalibrator]) -> Offer:
    """A simulated owner agrees to whatever the survey asks."""
    terms = settings.terms()
    return Offer(
        calibrators=CALIBRATORS,
        deployed=deployed,
        max_blocks=terms.max_blocks,
        max_block_rows=terms.block_rows,
    )


def _in_processes(
    prepared: Mapping[str, tuple[Rows, list[LocalCalibrator]]],
    settings: SurveySettings,
    runtime: str,
    progress: Progress | None,
) -> dict[str, Any]:
    from .runtimes.processes import survey_in_processes

    with tempfile.TemporaryDirectory(prefix="fedcp-") as scratch:
        sites = {}
        for number, (name, (rows, deployed)) in enumerate(prepared.items()):
            file = Path(scratch) / f"{number}.parquet"
            saved = [Path(scratch) / f"{number}-{fitted.name}.json" for fitted in deployed]
            for fitted, path in zip(deployed, saved, strict=True):
                fitted.save(path)
            sites[name] = file, write_site(file, rows, settings.task), _offer(settings, saved)
        return survey_in_processes(sites, settings, runtime=runtime, progress=progress)
