"""A whole federation on one machine."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..client.calibration import Calibration
from ..client.jobs.calibrate.dataset import ScoreDataset
from ..client.jobs.calibrate.finishing.notes import infinite_because
from ..common.conformal.rows import ScoredRows
from ..common.conformal.task import Task
from ..common.errors import InputError, TooFewRowsWarning
from ..common.files.atomic import PathLike
from ..common.jobs.calibrate import CalibrateJob
from ..common.messages.settings import BASELINES, Settings
from ..server.federation import Progress
from ..server.jobs.calibrate.protocol import check_run
from .baselines import baseline
from .running import generator, run_job
from .saving import save_sites
from .sites import CalibrationPlan, SiteData, as_sites, at_site, datasets_of, infer_task

__all__ = ["Simulation", "simulate", "warn_of_infinite"]


@dataclass(frozen=True)
class Simulation:
    """Each site's calibration, and the report.

    The report's `sites` entry describes the calibrations, which use exact rows. A real server
    never sees it.
    """

    sites: dict[str, Calibration]
    report: dict[str, Any]

    def evaluate(
        self, held_out: Mapping[str, SiteData | tuple[ArrayLike, ArrayLike]], *, seed: int = 0
    ) -> dict[str, dict[str, Any]]:
        """Return each site's coverage and set size, on rows that calibration did not use."""
        results = {}
        for name, rows in as_sites(held_out).items():
            if name not in self.sites:
                raise InputError(
                    f"the held-out rows name the site {name!r}, which is not calibrated"
                )
            with at_site(name):
                results[name] = self.sites[name].evaluate(rows.outputs, rows.truth, seed=seed)
        return results

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.html and sites/<site>.json."""
        from ..server.jobs.calibrate.page import write_report

        save_sites(folder, self.sites)
        write_report(folder, self.report)


def simulate(
    sites: Mapping[str, SiteData | tuple[ArrayLike, ArrayLike]],
    *,
    epsilon: float = 1.0,
    delta: float = 1e-6,
    alpha: float = 0.1,
    method: str = "auto",
    aggregation: str | None = None,
    colluders: int = 1,
    score: str = "lac",
    classes: Sequence[Any] | None = None,
    randomize: bool = False,
    raps_penalty: float = 0.01,
    raps_free_ranks: int = 2,
    score_range: Sequence[float] | None = None,
    target_edges: Sequence[float] | None = None,
    rows_per_person: int = 1,
    rounds: int | None = None,
    local_steps: int = 1,
    bins: int | None = None,
    finish: bool = False,
    class_conditional: bool = False,
    guarantee: str = "approximate",
    beta: float = 0.1,
    runtime: str = "inprocess",
    drop_at: Mapping[str, int] | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Calibrate every site, with the real protocol and site code.

    Each site is (probabilities, labels), or (predictions, targets) with the score `absolute` or
    `cqr`. Labels are column positions, unless `classes` names the columns. A `seed` swaps the
    cryptographic noise for a repeatable one, which protects nobody. `drop_at` names the round
    from which a site falls silent. docs/reference.md describes every setting.

    >>> rng = np.random.default_rng(0)
    >>> probabilities = rng.dirichlet(np.ones(3), 900)
    >>> labels = rng.multinomial(1, probabilities).argmax(axis=1)
    >>> sites = {name: (probabilities[i::3], labels[i::3]) for i, name in enumerate("abc")}
    >>> simulate(sites, epsilon=1.0, seed=0).sites["a"].predict_set([[0.9, 0.05, 0.05]])
    array([[ True, False, False]])
    """
    settings = Settings.checked(
        epsilon=epsilon,
        delta=delta,
        alpha=alpha,
        method=method,
        aggregation=aggregation,
        colluders=colluders,
        rounds=rounds,
        local_steps=local_steps,
        bins=bins,
        finish=finish,
        class_conditional=class_conditional,
        guarantee=guarantee,
        beta=beta,
    )
    data = as_sites(sites)
    task, inferred = infer_task(
        data,
        score=score,
        classes=classes,
        score_range=score_range,
        target_edges=target_edges,
        randomize=randomize,
        raps_penalty=raps_penalty,
        raps_free_ranks=raps_free_ranks,
        rows_per_person=rows_per_person,
    )
    check_run(task, settings, baselines=runtime == "inprocess")
    rng = generator(seed)
    datasets = datasets_of(data, task, rng or np.random.default_rng())
    if method in BASELINES:
        report = _baseline_report(datasets, task, settings)
        calibrations = {
            name: calibration.with_privacy(report["privacy"][name])
            for name, calibration in baseline(datasets, task, settings).items()
        }
    else:
        plan = CalibrationPlan(CalibrateJob(task=task, settings=settings), data, datasets)
        calibrations, report = run_job(
            plan, runtime=runtime, rng=rng, drop_at=drop_at, progress=progress
        )
    report["taken_from_rows"] = inferred
    report["sites"] = {name: _describe(c, datasets[name].rows) for name, c in calibrations.items()}
    warn_of_infinite(calibrations)
    return Simulation(calibrations, report)


def _describe(calibration: Calibration, rows: ScoredRows) -> dict[str, Any]:
    thresholds = np.broadcast_to(calibration.thresholds, len(rows.counts))
    covered = sum(
        int(rows.of_group(group).searchsorted(thresholds[group], side="right"))
        for group in np.flatnonzero(rows.counts).tolist()
    )
    return calibration.summary() | {
        "rows": len(rows),
        "label_counts": rows.counts.tolist(),
        "calibration_coverage": covered / len(rows) if len(rows) else None,
    }


def _baseline_report(
    datasets: Mapping[str, ScoreDataset], task: Task, settings: Settings
) -> dict[str, Any]:
    epsilon = 0.0 if settings.method == "local" else math.inf
    spent = {"epsilon": epsilon, "epsilon_if_all_collude": epsilon, "delta": settings.delta}
    return {
        "settings": settings.model_dump(),
        "task": task.model_dump(),
        "protocol": settings.method,
        "summary": f"The baseline {settings.method}: "
        + ("it has no privacy." if epsilon else "each site calibrates alone and sends nothing."),
        "participants": list(datasets),
        "dropped": {},
        "repeated_rounds": 0,
        "rounds": [],
        "privacy": dict.fromkeys(datasets, spent),
        "runtime": "inprocess",
        "simulated_noise": False,
    }


def warn_of_infinite(calibrations: Mapping[str, Calibration]) -> None:
    """Name the sites that have no finite threshold, and the cause."""
    causes = {n: infinite_because(c) for n, c in calibrations.items() if c.threshold == math.inf}
    for cause in dict.fromkeys(causes.values()):
        names = [repr(name) for name in causes if causes[name] == cause]
        shown = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
        warnings.warn(
            f"{cause} at {shown}, so the threshold is infinite",
            TooFewRowsWarning,
            stacklevel=3,
        )
