"""What a survey on one machine will ask, and what each simulated site holds."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...client.jobs.survey.dataset import Allowance, SurveyDataset
from ...client.local import LocalCalibrator
from ...client.local.rows import Rows
from ...common.conformal.rows import require_persons
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.jobs.survey import SurveyJob, SurveySettings
from ...common.queries.survey import SurveyTask
from ...common.tables import ReadOptions
from ...common.tables.frames import as_parquet
from ..runtimes.folders import TrialSite
from ..sites import at_site
from .inputs import read_sites, read_streams, suitable_width

__all__ = ["SurveyPlan", "plan_survey"]


@dataclass(frozen=True)
class SurveyPlan:
    """`taken` names the public settings that were read off the rows."""

    task: SurveyTask
    settings: SurveySettings
    sites: Mapping[str, Rows]
    deployed: Mapping[str, Sequence[LocalCalibrator]]
    taken: tuple[str, ...]

    @classmethod
    def of_rows(cls, sites: Mapping[str, Rows], task: SurveyTask, **fields: Any) -> Self:
        """`fields` are those of `SurveySettings`."""
        settings, taken = SurveySettings.checked(**fields), []
        if settings.max_width is None and not task.classes:
            width = suitable_width(sites, settings.calibrators, settings.alpha)
            settings, taken = settings.model_copy(update={"max_width": width}), ["max_width"]
        settings.terms(task)
        settings.aggregation_for(len(sites))
        audited = dict(sites)
        deployed: dict[str, list[LocalCalibrator]] = {name: [] for name in sites}
        for name, rows in sites.items() if settings.mode == "deployed" else ():
            with at_site(name):
                audited[name], deployed[name] = _deploy(rows, task, settings)
        return cls(task, settings, audited, deployed, tuple(taken))

    @property
    def job(self) -> SurveyJob:
        return SurveyJob(task=self.task, settings=self.settings)

    def datasets(self, rng: np.random.Generator | None = None) -> dict[str, SurveyDataset]:
        """Return sites for direct calls."""
        return {
            name: SurveyDataset(
                self.task, rows, Allowance(deployed=self.deployed[name], **self._offer)
            )
            for name, rows in self.sites.items()
        }

    def trial_sites(self) -> dict[str, TrialSite]:
        """Return sites for real processes: a config's table, and the files that it names."""
        sites = {}
        for name, rows in self.sites.items():
            content, reading = _as_file(name, rows, self.task)
            saved = {f"{fitted.name}.json": _saved(fitted) for fitted in self.deployed[name]}
            table = {
                "data": "rows.parquet",
                "reading": reading,
                "task": self.task.model_dump(exclude_defaults=True),
                "deployed": list(saved),
                **self._offer,
            }
            sites[name] = TrialSite({"survey": table}, {"rows.parquet": content, **saved})
        return sites

    @property
    def _offer(self) -> dict[str, Any]:
        """A simulated owner agrees to just what the survey asks."""
        terms = self.settings.terms(self.task)
        return {
            "calibrators": self.settings.calibrators,
            "max_blocks": terms.max_blocks,
            "max_block_rows": terms.block_rows,
        }


def plan_survey(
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
) -> SurveyPlan:
    """Read the sites' files. `settings` are the fields of `SurveySettings`.

    The kinds of the columns, and any classes, groups or `max_width` left out, are taken from the
    files. With `wide`, each numeric column of one file is a site's stream.
    """
    names = [calibrators] if isinstance(calibrators, str) else list(calibrators)
    reading = reading or ReadOptions()
    require_persons(rows_per_person, reading.person, "a person column")
    SurveySettings.checked(calibrators=names, **settings)  # before any file is read
    if not wide:
        columns = {"features": features, "ignore": ignore, "categorical": categorical}
        sites, task, taken = read_sites(files, reading, columns, group, groups, rows_per_person)
    elif names != ["online"] or group or groups or categorical or reading.named_columns():
        raise InputError(
            "--wide suits the online calibrator only, and takes no groups and no named columns "
            "but --features and --ignore"
        )
    else:
        sites, task, taken = read_streams(files, reading, features, ignore), SurveyTask(), []
    plan = SurveyPlan.of_rows(sites, task, calibrators=names, **settings)
    return replace(plan, taken=(*taken, *plan.taken))


def _deploy(
    rows: Rows, task: SurveyTask, settings: SurveySettings
) -> tuple[Rows, list[LocalCalibrator]]:
    """Return half of the rows to audit, and calibrators fitted on the others: a stream's start."""
    if "online" in settings.calibrators and rows.persons is None:
        fits = np.arange(len(rows)) < len(rows) // 2
    else:
        fits = rows.unit_keys() >= np.uint64(2**63)
    fitted = [
        LocalCalibrator.fit(name, rows.take(fits), task, alpha=settings.alpha)
        for name in settings.calibrators
    ]
    return rows.take(~fits), fitted


def _as_file(site: str, rows: Rows, task: SurveyTask) -> tuple[bytes, dict[str, str]]:
    """The site column also keeps a stream's blank step from being passed over as a blank row."""
    columns: dict[str, Any] = dict(zip(task.numeric, rows.numeric.T, strict=True))
    columns |= zip(task.categorical, rows.categorical.T, strict=True)
    if task.group is not None and task.group not in task.categorical:
        columns[task.group] = rows.groups
    if task.prediction:
        columns["prediction"] = rows.predictions
    truth: dict[str, Any] = {"target": rows.targets}
    if rows.probabilities is not None and rows.labels is not None:
        columns |= zip([f"p_{name}" for name in task.classes], rows.probabilities.T, strict=True)
        positions = np.nan_to_num(rows.labels, nan=-1).astype(np.int64)
        truth = {"label": np.array([*task.classes, ""])[positions]}
    return as_parquet(columns, **truth, site=[site] * len(rows), person=rows.persons)


def _saved(calibrator: LocalCalibrator) -> bytes:
    with tempfile.TemporaryDirectory(prefix="fedcp-") as scratch:
        calibrator.save(path := Path(scratch, "calibrator.json"))
        return path.read_bytes()
