"""Each job of a trial federation, with its public settings taken from the sites' files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...client.jobs.registry import JOBS
from ...client.setup import offer_table
from ...common.conformal.task import Task
from ...common.errors import InputError
from ...common.jobs.base import Job
from ...common.jobs.calibrate import CalibrateJob
from ...common.jobs.choices import Choices
from ...common.jobs.monitor import MonitorJob
from ...common.jobs.survey import SurveyJob
from ...common.tables import read_site_tables
from ...server.jobs.calibrate.protocol import check_run
from ..files import read_sites
from ..runtimes.folders import TrialSite
from ..sites import datasets_of, infer_task

__all__ = ["Contents", "job_of_files"]

Contents = tuple[Job, dict[str, TrialSite]]


def job_of_files(name: str, paths: Sequence[Path], choices: Choices) -> Contents:
    """Return the job, and sites whose owners allow it.

    A job that cannot take its public settings from files has them from the flags alone.
    """
    if name in _INFERRED:
        return _INFERRED[name](paths, choices)
    spec = JOBS[name].spec
    agreed = {spec.agreed: spec.agreed_from(choices)}
    return _on_files(spec.checked(**agreed, settings=spec.settings_from(choices)), paths, choices)


def _on_files(job: Job, paths: Sequence[Path], choices: Choices) -> Contents:
    """Each site reads the user's own file."""
    agreed = getattr(job, job.agreed).model_dump(exclude_defaults=True)
    tables = read_site_tables(paths, choices.reading)
    offers = {
        path: offer_table(JOBS[job.name], path.resolve(), agreed, choices)
        for path in {table.path for table in tables.values()}
    }
    return job, {name: TrialSite({job.name: offers[table.path]}) for name, table in tables.items()}


def _calibrate(paths: Sequence[Path], choices: Choices) -> Contents:
    job = CalibrateJob.checked(task=_task(paths, choices), settings=choices.settings)
    return _on_files(job, paths, choices)


def _monitor(paths: Sequence[Path], choices: Choices) -> Contents:
    job = MonitorJob.checked(task=_task(paths, choices), settings=MonitorJob.settings_from(choices))
    return _on_files(job, paths, choices)


def _task(paths: Sequence[Path], choices: Choices) -> Task:
    scoring = dict(choices.scoring)
    declared = {"score": scoring.get("score"), "groups": scoring.pop("case_groups", None)}
    data, described = read_sites(paths, choices.reading, **declared)
    del described["reading"]  # each site settles its own
    task, _ = infer_task(data, **scoring | described)
    check_run(task, choices.settings)
    datasets_of(data, task, np.random.default_rng())
    return task


def _survey(paths: Sequence[Path], choices: Choices) -> Contents:
    from ..survey import plan_survey

    plan = plan_survey(
        paths,
        reading=choices.reading,
        features=choices.features or None,
        rows_per_person=choices.scoring["rows_per_person"],
        **SurveyJob.settings_from(choices).model_dump(),
    )
    return plan.job, plan.trial_sites()


def _train(paths: Sequence[Path], choices: Choices) -> Contents:
    from ..training import plan_training

    reading, scoring = choices.reading, dict(choices.scoring)
    if scoring.keys() & {"score_range", "target_edges"}:
        raise InputError("--score-range and --target-edges are for regression, not for training")
    planned = plan_training(
        read_site_tables(paths, reading),
        features=choices.features or None,
        label_column=reading.label,
        site_column=reading.site,
        person_column=reading.person,
        **scoring | choices.settings.model_dump(),
    )
    return planned.job, planned.trial_sites()


_INFERRED: dict[str, Callable[[Sequence[Path], Choices], Contents]] = {
    "calibrate": _calibrate,
    "monitor": _monitor,
    "survey": _survey,
    "train": _train,
}
