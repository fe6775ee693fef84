"""Running a planned survey in any runtime."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...client.site.release import Dataset
from ...common.files.atomic import PathLike
from ...common.messages.survey import SurveySettings
from ...common.queries.survey import SurveyTask
from ...common.validation import check_choice, check_count
from ...server.federation import Federation, Progress
from ...server.jobs import survey as protocol
from ...server.jobs.survey.forecast import NoiseWarning, warn_of_noise
from ..runtimes.inprocess import DirectCalls, simulated_sites
from ..simulation import RUNTIMES
from .planning import plan_survey

__all__ = ["survey", "survey_in_process"]


def survey(
    files: Iterable[PathLike],
    calibrators: str | Sequence[str],
    *,
    runtime: str = "inprocess",
    seed: int | None = None,
    progress: Progress | None = None,
    **choices: Any,
) -> dict[str, Any]:
    """Survey the sites in these files, and return the report. `choices` go to `plan_survey`.

    Real processes take no seed: their noise is always the real thing.
    """
    in_process = check_choice(runtime, "runtime", RUNTIMES) == "inprocess"
    rng = None if seed is None else np.random.default_rng(check_count(seed, "seed", least=0))
    plan = plan_survey(files, calibrators, **choices)
    datasets = plan.datasets()
    rows = {name: len(dataset.rows) for name, dataset in datasets.items()}
    offers = dict.fromkeys(plan.settings.calibrators, tuple(rows))
    secure = plan.settings.aggregation_for(len(rows)) == "secure"
    warn_of_noise(plan.task, plan.settings, rows, offers, secure=secure)
    with warnings.catch_warnings(action="ignore", category=NoiseWarning):  # not again, by census
        if in_process:
            report = survey_in_process(datasets, plan.task, plan.settings, rng, progress)
        else:
            from ...common.wire.jobs import SurveyJob
            from ..runtimes.processes import run_in_processes

            job, sites = SurveyJob(task=plan.task, settings=plan.settings), plan.trial_sites()
            _, report = run_in_processes(
                job, sites, lambda _: None, runtime=runtime, progress=progress
            )
    return report | {
        "runtime": runtime,
        "simulated_noise": in_process and rng is not None,
        "taken_from_rows": list(plan.taken),
    }


def survey_in_process(
    datasets: Mapping[str, Dataset],
    task: SurveyTask,
    settings: SurveySettings,
    rng: np.random.Generator | None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run the real protocol and site code by direct calls. With no `rng`, the noise is real."""
    transport = DirectCalls(simulated_sites(datasets, settings, rng))
    run = None if rng is None else "simulated"
    federation = Federation(transport, list(datasets), settings, run=run, progress=progress)
    return protocol.survey(federation, task, settings)
