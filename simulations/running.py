"""Running any job on any runtime."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ..client.jobs.registry import JOBS as SITE_JOBS
from ..client.site.release import Dataset
from ..common.errors import InputError
from ..common.jobs.base import Job
from ..common.validation import check_choice, check_count
from ..server.federation import Federation, Progress
from ..server.jobs.registry import JOBS as SERVER_JOBS
from .runtimes import inprocess
from .runtimes.folders import TrialSite

__all__ = ["RUNTIMES", "Plan", "generator", "run_job"]

RUNTIMES = ("inprocess", "grpc", "superlink", "files")


class Plan(Protocol):
    """A checked job, and each site's rows in the two forms that the runtimes take."""

    @property
    def job(self) -> Job: ...

    def datasets(self, rng: np.random.Generator | None) -> Mapping[str, Dataset]:
        """Return the rows for direct calls. `rng` replaces any randomness of their own."""
        ...

    def trial_sites(self) -> Mapping[str, TrialSite]:
        """Return the rows for real processes, to the last digit."""
        ...


def generator(seed: int | None) -> np.random.Generator | None:
    """Return the source of repeatable noise, or None for the real thing."""
    return None if seed is None else np.random.default_rng(check_count(seed, "seed", least=0))


def run_job(
    plan: Plan,
    *,
    runtime: str = "inprocess",
    rng: np.random.Generator | None = None,
    drop_at: Mapping[str, int] | None = None,
    progress: Progress | None = None,
    module: str | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return each site's result, where the job leaves one, and the server's report.

    Real processes take no `rng`: their noise is always the real thing.
    """
    job, direct = plan.job, check_choice(runtime, "runtime", RUNTIMES) == "inprocess"
    at_server, at_site = SERVER_JOBS[job.name], SITE_JOBS[job.name]
    at_server.check(job, module)
    datasets = plan.datasets(rng) if direct else {}
    if drop_at and not set(drop_at) <= set(datasets):
        raise InputError("drop_at must name sites of an in-process run")
    seeded = direct and rng is not None
    if direct:
        sites = inprocess.simulated_sites(datasets, job.settings, rng)
        transport, run = inprocess.DirectCalls(sites, drop_at), "simulated" if seeded else None
        federation = Federation(transport, list(sites), job.settings, run=run, progress=progress)
        outcome, report = at_server.run(federation, job, module)
        results = {name: at_site.finish(outcome, name, rows) for name, rows in datasets.items()}
    else:
        from .runtimes.processes import run_in_processes

        results, report = run_in_processes(job, plan.trial_sites(), runtime, progress, module)
    return {
        name: result.with_privacy(report["privacy"][name], simulated_noise=seeded)
        for name, result in results.items()
        if result is not None
    }, report | {"runtime": runtime, "simulated_noise": seeded}
