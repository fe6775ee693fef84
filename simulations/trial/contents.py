"""Each job of a trial federation, with its public settings taken from the sites' files."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.tables import read_site_tables, settle
from ...common.wire.jobs import CalibrateJob, Job, SurveyJob, TrainJob
from ...server.jobs.calibrate.protocol import check_run
from ..files import read_sites
from ..sites import datasets_of, infer_task
from .choices import Choices
from .folders import TrialSite

__all__ = ["Contents", "job_of_files"]

Contents = tuple[Job, dict[str, TrialSite]]


def job_of_files(name: str, paths: Sequence[Path], choices: Choices) -> Contents:
    """Return the job, and sites whose owners allow it. A bad row is reported now."""
    return _JOBS[name](paths, choices)


def _calibrate(paths: Sequence[Path], choices: Choices) -> Contents:
    reading = choices.reading
    data, described = read_sites(paths, reading, score=choices.scoring["score"])
    task, _ = infer_task(data, **{**choices.scoring, **described})
    check_run(task, choices.settings)
    datasets_of(data, task, np.random.default_rng())
    sites, settled = {}, {Path(path): settle(path, reading) for path in paths}
    for name, table in read_site_tables(paths, reading).items():
        offer = {
            "data": str(table.path.resolve()),
            "reading": asdict(settled[table.path]),
            "task": task.model_dump(exclude_defaults=True),
        }
        sites[name] = TrialSite({"calibrate": offer})
    return CalibrateJob(task=task, settings=choices.settings), sites


def _survey(paths: Sequence[Path], choices: Choices) -> Contents:
    from ..survey import plan_survey

    plan = plan_survey(
        paths,
        reading=choices.reading,
        features=choices.features or None,
        rows_per_person=choices.scoring["rows_per_person"],
        **choices.survey_settings,
    )
    return SurveyJob(task=plan.task, settings=plan.settings), plan.trial_sites()


def _train(paths: Sequence[Path], choices: Choices) -> Contents:
    from ..training import plan_training

    reading, scoring = choices.reading, choices.given_scoring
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
    return TrainJob(**dict(planned.plan)), planned.trial_sites()


_JOBS: dict[str, Callable[[Sequence[Path], Choices], Contents]] = {
    "calibrate": _calibrate,
    "survey": _survey,
    "train": _train,
}
