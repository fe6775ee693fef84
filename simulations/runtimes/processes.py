"""A run between real processes on loopback, with real keys, ledgers, noise and masks."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ...client.calibration import Calibration
from ...client.network.config import Terms
from ...common.conformal.task import Task
from ...common.errors import ProtocolError
from ...common.identity.certificates import Issued, issue_certificate
from ...common.messages.settings import Settings
from ...common.wire.jobs import CalibrateJob, Job
from ...server.federation import Progress
from ..sites import SiteData
from ..trial.arrays import sites_of_arrays
from ..trial.folders import Trial, TrialSite, check_trial, write_trial
from .children import Children, supervised
from .superlink import run_on_superlink

__all__ = ["calibrate_in_processes", "run_in_processes"]

_Kept = TypeVar("_Kept")
_HOST = "127.0.0.1"
_PATIENCE = {"wait": 900, "round_timeout": 900, "rejoin_wait": 0}  # all share one machine


def calibrate_in_processes(
    data: Mapping[str, SiteData],
    task: Task,
    settings: Settings,
    *,
    runtime: str,
    progress: Progress | None = None,
) -> tuple[dict[str, Calibration], dict[str, Any]]:
    """Return each site's calibration, and the server's report."""
    return run_in_processes(
        CalibrateJob(task=task, settings=settings),
        sites_of_arrays(data, task),
        lambda results: Calibration.load(results / "calibration.json"),
        runtime=runtime,
        progress=progress,
    )


def run_in_processes(
    job: Job,
    sites: Mapping[str, TrialSite],
    read: Callable[[Path], _Kept],
    *,
    runtime: str,
    progress: Progress | None = None,
    module: str | None = None,
) -> tuple[dict[str, _Kept], dict[str, Any]]:
    """Return what `read` makes of each site's results folder, and the server's report.

    The owners agree to the run. Their budgets are ample, since repeated rounds cost extra.
    `module` is the server's copy of a custom model.
    """
    asked, tls = job.settings, issue_certificate([_HOST])
    check_trial(job, sites)
    terms = Terms(
        budget=1000 * asked.epsilon,
        delta=asked.delta,
        colluders=asked.colluders,
        allow_no_noise=asked.epsilon == math.inf,
    )
    with supervised() as children:

        def trial_at(port: int) -> Trial:
            address = f"{_HOST}:{port}"
            settings = {**_PATIENCE, "listen": address, "min_sites": len(sites), "module": module}
            return write_trial(
                children.folder, [job], sites, terms, tls, address=address, **settings
            )

        if runtime == "superlink":
            trial = trial_at(0)  # SuperLink has its own addresses
            report = run_on_superlink(children, trial)
        else:
            trial, report = _run_on_grpc(children, job, trial_at, tls, progress)
        if lost := sorted(sites.keys() - report["delivered"]):
            why = report["dropped"].get(lost[0], "it did not confirm the result")
            raise ProtocolError(f"the process for the site {lost[0]!r} was lost: {why}")
        return {name: read(path.parent / "results") for name, path in trial.sites.items()}, report


def _run_on_grpc(
    children: Children,
    job: Job,
    trial_at: Callable[[int], Trial],
    tls: Issued,
    progress: Progress | None,
) -> tuple[Trial, dict[str, Any]]:
    """This process is the server."""
    command = [sys.executable, "-P", "-m", f"{__package__}.launcher", job.name]
    launcher = children.start("the sites", command)

    from ...server.network.adapter import listening
    from ...server.network.app import Run, server_app
    from ...server.network.config import ServerConfig

    with listening(f"{_HOST}:0", (tls.private_key, tls.certificate)) as grid:
        trial = trial_at(grid.port)
        run = Run(ServerConfig.load(trial.server), progress, watch=children.check)
        assert launcher.stdin is not None
        with suppress(BrokenPipeError):  # the watch then says why it ended
            launcher.stdin.write(json.dumps(list(map(str, trial.sites.values()))).encode() + b"\n")
            launcher.stdin.flush()
        grid.host(server_app(lambda _: run))
    if len(run.report["delivered"]) == len(trial.sites):
        launcher.wait()
    children.check()
    return trial, run.report
