"""Running a planned survey in any runtime."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ...common.files.atomic import PathLike
from ...server.federation import Progress
from ...server.jobs.survey.forecast import NoiseWarning, warn_of_noise
from ..running import generator, run_job
from .planning import plan_survey

__all__ = ["SurveyReport", "survey"]


class SurveyReport(dict[str, Any]):
    """What a survey found: a dict with the keys of `report.json`. `print` shows all of it.

    Notes
    -----
    coverage, mean_size, pinball_loss
        The estimates for the first calibrator surveyed. The loss is the pinball loss of the lower
        end at α/2, plus that of the upper end at 1 − α/2.
    calibrators
        For each one: `size_histogram`, `group_coverage`, `block_rows`, `sites`, what was
        `measured` and `protected`, and `measures`. That holds, for each of the three above,
        `estimate`, `noise_interval`, `interval`, `clipped_to` and `mostly_noise`.
    ranking, cautions, skipped
        What can be concluded, and what could not be run. A calibrator whose loss is mostly noise
        is in `ranking["unranked"]`.
    privacy, rounds, dropped
        Each site's cost, and who took part.
    taken_from_rows
        The public settings that were read off the files, which ε does not cover.
    """

    __str__ = dict.__repr__

    def __repr__(self) -> str:
        names, sites = ", ".join(self.get("calibrators", ())), len(self.get("census", ()))
        return f"<SurveyReport of {names} at {sites} site{'s' * (sites != 1)}>"


def survey(
    files: Iterable[PathLike],
    calibrators: str | Sequence[str],
    *,
    runtime: str = "inprocess",
    seed: int | None = None,
    progress: Progress | None = None,
    **choices: Any,
) -> SurveyReport:
    """Compare local calibrators across the sites in these files, by private sums.

    Parameters
    ----------
    files : iterable of paths
        One table for each site, or tables with a `site` column.
    calibrators : str or sequence of str
        Among "stable", "conditional", "band" and "online". They share the budget.
    runtime : {"inprocess", "grpc", "superlink"}
        Direct calls, or real processes on loopback.
    seed : int, optional
        Makes the noise repeatable, and so not private. Real processes take none.
    progress : callable, optional
        Called with the number of rounds done, and the number in all.
    **choices
        The flags of `fedcp survey`, with underscores: `epsilon`, `delta`, `alpha`, `mode`,
        `max_width`, `block_rows`, `max_blocks`, and the columns as `plan_survey` takes them.
        `max_width` is by default three times the widest site's plain interval, or the number of
        classes. `group` is by default the first categorical feature with 2 to 8 values.

    Returns
    -------
    SurveyReport
        A dict of each calibrator's estimates, their ranking, and each site's cost.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(3000, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "north.csv")
    ...     np.savetxt(file, rows, "%g", ",", header="x,target", comments="")
    ...     report = survey([file], "stable", epsilon=30, seed=0)
    >>> report
    <SurveyReport of stable at 1 site>
    >>> round(report["coverage"], 1)
    0.9
    """
    rng, plan = generator(seed), plan_survey(files, calibrators, **choices)
    rows = {name: len(dataset.rows) for name, dataset in plan.datasets().items()}
    offers = dict.fromkeys(plan.settings.calibrators, tuple(rows))
    secure = plan.settings.aggregation_for(len(rows)) == "secure"
    warn_of_noise(plan.task, plan.settings, rows, offers, secure=secure)
    with warnings.catch_warnings(action="ignore", category=NoiseWarning):  # not again, by census
        _, report = run_job(plan, runtime=runtime, rng=rng, progress=progress)
    return SurveyReport(report, taken_from_rows=list(plan.taken))
