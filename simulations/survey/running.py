"""Running a planned survey in any runtime."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ...common.files.atomic import PathLike
from ...server.federation import Progress
from ...server.jobs.survey.forecast import NoiseWarning, warn_of_noise
from ..running import generator, run_job
from .planning import plan_survey

__all__ = ["survey"]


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
    rng, plan = generator(seed), plan_survey(files, calibrators, **choices)
    rows = {name: len(dataset.rows) for name, dataset in plan.datasets().items()}
    offers = dict.fromkeys(plan.settings.calibrators, tuple(rows))
    secure = plan.settings.aggregation_for(len(rows)) == "secure"
    warn_of_noise(plan.task, plan.settings, rows, offers, secure=secure)
    with warnings.catch_warnings(action="ignore", category=NoiseWarning):  # not again, by census
        _, report = run_job(plan, runtime=runtime, rng=rng, progress=progress)
    return report | {"taken_from_rows": list(plan.taken)}
