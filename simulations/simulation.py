"""A whole federation on one machine."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..client.calibration import Calibration
from ..client.jobs.calibrate.dataset import ScoreDataset
from ..client.jobs.calibrate.finishing.notes import infinite_because
from ..common.conformal.task import Task
from ..common.errors import InputError, TooFewRowsWarning
from ..common.files.atomic import PathLike
from ..common.jobs.calibrate import CalibrateJob
from ..common.messages.settings import BASELINES, Settings
from ..common.tables import ReadOptions
from ..common.validation import as_floats
from ..server.federation import Progress
from ..server.jobs.calibrate.protocol import check_run, hints
from .baselines import baseline
from .forms import held_out_of_frame, is_frame, prepared
from .own_rows import on_own_rows
from .running import generator, run_job
from .saving import save_sites
from .sites import (
    CalibrationPlan,
    SiteData,
    as_sites,
    as_training_mix,
    at_site,
    datasets_of,
    in_one_column_order,
    infer_task,
)

__all__ = ["Simulation", "simulate", "warn_of_infinite"]


Sites = Mapping[str, SiteData | tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True, repr=False)
class Simulation:
    """What `simulate` returns.

    Attributes
    ----------
    sites : dict
        Each site's `Calibration`.
    report : dict
        The server's report. Its entry `sites` uses exact rows, so a real server never has it.
    """

    sites: dict[str, Calibration]
    report: dict[str, Any]

    def __repr__(self) -> str:
        settings = self.report["settings"]
        shown = ", ".join(f"{name}={settings[name]!r}" for name in ("method", "epsilon", "alpha"))
        return f"Simulation(sites={len(self.sites)}, {shown})"

    def evaluate(self, held_out: Sites | Any, *, seed: int = 0) -> dict[str, dict[str, Any]]:
        """Measure each site's sets or intervals, on rows that calibration did not use.

        Parameters
        ----------
        held_out : mapping or data frame
            Rows in any form that `simulate` takes.
        seed : int
            Fixes the draws of a randomised score.

        Returns
        -------
        dict
            For each site, what `Calibration.evaluate` gives.
        """
        if is_frame(held_out):
            held_out = held_out_of_frame(held_out, self.sites)
        results = {}
        for name, rows in as_sites(held_out).items():
            if name not in self.sites:
                raise InputError(
                    f"the held-out rows name the site {name!r}, which is not calibrated"
                )
            with at_site(name):
                results[name] = self.sites[name].evaluate(
                    rows.outputs, rows.truth, groups=rows.groups, seed=seed
                )
        return results

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.html and sites/<site>.json.

        Parameters
        ----------
        folder : path-like
        """
        from ..server.jobs.calibrate.page import write_report

        save_sites(folder, self.sites)
        write_report(folder, self.report)


def simulate(
    sites: Sites | Any,
    *,
    epsilon: float = 1.0,
    delta: float = 1e-6,
    alpha: float = 0.1,
    method: str = "auto",
    aggregation: str | None = None,
    colluders: int = 1,
    score: str | None = None,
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
    adapt: bool = False,
    training_mix: ArrayLike | Mapping[Any, float] | str | None = None,
    bounds: Sequence[float] | None = None,
    class_conditional: bool = False,
    class_alpha: Mapping[Any, float] | None = None,
    positive: Any = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    groups: Sequence[Any] | None = None,
    estimator: Any = None,
    reading: ReadOptions | Mapping[str, Any] | None = None,
    guarantee: str = "approximate",
    beta: float = 0.1,
    runtime: str = "inprocess",
    drop_at: Mapping[str, int] | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Calibrate every site, with the real protocol and site code.

    Parameters
    ----------
    sites : mapping or data frame
        Each site's name, and its `SiteData` or pair (outputs, truth). Or one pandas or polars
        table with the columns of a file, such as `site`, `label` and `p_<class>`.
    epsilon, delta : float
        What the run costs each site. An infinite ε adds no noise.
    alpha : float
        The share of cases that may be missed.
    method : str
        `auto`, `histogram` or `dp-fedavg`; or a baseline: `local`, `pooled`, `weighted`, `fcp` or
        `fedcp-qq`.
    aggregation : {"secure", "plain"}, optional
        Secure by default, from `colluders` + 2 sites on.
    colluders : int
        How many sites may side with the server.
    score : str, optional
        `lac` (the default), `aps` or `raps`; for regression, `absolute` or `cqr`. The default
        follows a table's columns, or an estimator's kind.
    classes : sequence, optional
        The names of the probability columns. Without it, labels are column positions.
    randomize, raps_penalty, raps_free_ranks
        Whether `aps` and `raps` are randomised; the penalty of `raps`, and the ranks it spares.
    score_range, target_edges : sequence of float, optional
        For regression, the scores' public range and public bins of the target. By default they
        are taken from the rows, and the report says so.
    rows_per_person : int
        The most rows used of one of `SiteData.persons`. The noise grows in proportion.
    rounds : int, optional
        Of `dp-fedavg` (30 by default, 24 with `adapt`), or of `histogram` (1 or 2).
    local_steps : int
        In each round of `dp-fedavg`. With more than one, each site adds the full noise.
    bins : int, optional
        Score bins of the released table.
    finish : bool
        Combine the threshold of `dp-fedavg` with the site's own rows.
    adapt : bool
        Smaller sets, from probabilities adapted to each site's label mix; or intervals whose two
        sides follow the prediction.
    training_mix : mapping, sequence or "uniform", optional
        With `adapt`, each class's share or count in the model's training rows. The sites then
        send nothing. Without it, their noisy label counts stand in.
    bounds : pair of float, optional
        The least and the most that a target can be. Intervals are clipped to them.
    class_conditional : bool
        Cover each class, not only all together.
    class_alpha : mapping, optional
        Classes that get another α than `alpha`. It implies `class_conditional`.
    positive : optional
        The class that a cut-off catches. Outputs may then be its risks alone.
    sensitivity : float, optional
        The share of the `positive` cases that the cut-off must catch.
    specificity : float, optional
        Adds a second cut-off, which rules in at most 1 − specificity of the other cases.
    groups : sequence, optional
        The declared values of `SiteData.groups`. By default they are taken from the rows.
    estimator : fitted scikit-learn model, optional
        Sites then hold (X, y), and their calibrations take X. It is not saved with them.
    reading : mapping, optional
        Which column of a table plays which role, by the names of a config's `reading`, such as
        ``{"label": "outcome", "risk": "score", "group": "sex"}``.
    guarantee : {"approximate", "high-probability"}
    beta : float
        The chance that a high-probability guarantee fails.
    runtime : str
        `inprocess`; the others start real processes on this machine, and use unseeded noise.
    drop_at : mapping, optional
        The round from which each named site falls silent.
    seed : int, optional
        Swaps the cryptographic noise for a repeatable one, which protects nobody.
    progress : callable, optional
        Called with the rounds done and the rounds expected.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> probabilities = rng.dirichlet(np.ones(3), 900)
    >>> labels = rng.multinomial(1, probabilities).argmax(axis=1)
    >>> sites = {name: (probabilities[i::3], labels[i::3]) for i, name in enumerate("abc")}
    >>> simulate(sites, epsilon=1.0, seed=0).sites["a"].predict_set([[0.9, 0.05, 0.05]])
    array([[ True, False, False]])
    """
    if training_mix is not None and not adapt:
        raise InputError("training_mix needs adapt")
    rows = prepared(
        sites,
        score=score,
        classes=classes,
        positive=positive,
        groups=groups,
        estimator=estimator,
        reading=reading,
    )
    only_names_risks = sensitivity is None and "positive" in rows.reading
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
        adapt=adapt,
        class_conditional=class_conditional,
        class_alpha={str(name): level for name, level in dict(class_alpha or {}).items()},
        positive=None if positive is None or only_names_risks else str(positive),
        sensitivity=sensitivity,
        specificity=specificity,
        guarantee=guarantee,
        beta=beta,
    )
    task, inferred = infer_task(
        rows.sites,
        score=rows.score,
        classes=rows.classes,
        groups=groups,
        score_range=score_range,
        target_edges=target_edges,
        randomize=randomize,
        raps_penalty=raps_penalty,
        raps_free_ranks=raps_free_ranks,
        rows_per_person=rows_per_person,
        training_mix=as_training_mix(training_mix),
        target_bounds=None if bounds is None else as_floats(bounds, "bounds").tolist(),
    )
    check_run(task, settings, baselines=runtime == "inprocess")
    job = CalibrateJob.checked(task=task, settings=settings)
    if (
        adapt
        and task.is_regression
        and any(s.label_counts is not None for s in rows.sites.values())
    ):
        raise InputError("adapt cannot be combined with label counts of a regression's target")
    rng = generator(seed)
    data, columns = in_one_column_order(rows.sites, task)
    datasets = datasets_of(data, task, rng or np.random.default_rng())
    if method in BASELINES:
        report = _baseline_report(datasets, task, settings)
        calibrations = {
            name: calibration.with_privacy(report["privacy"][name])
            for name, calibration in baseline(datasets, task, settings).items()
        }
    else:
        plan = CalibrationPlan(job, data, datasets)
        calibrations, report = run_job(
            plan, runtime=runtime, rng=rng, drop_at=drop_at, progress=progress
        )
    report |= on_own_rows(calibrations, datasets, settings)
    calibrations = {
        name: replace(calibration, columns=columns, reading=rows.reading, estimator=estimator)
        for name, calibration in calibrations.items()
    }
    report["taken_from_rows"] = inferred + rows.inferred
    report["hints"] = hints(task, settings, np.sum([d.rows.counts for d in datasets.values()], 0))
    warn_of_infinite(calibrations)
    return Simulation(calibrations, report)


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
