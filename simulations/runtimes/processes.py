"""A run between real processes on loopback, with real keys, ledgers, noise and masks."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ...client.jobs.base import SiteResult
from ...client.jobs.registry import JOBS
from ...client.network.config import Terms
from ...common.errors import InputError, ProtocolError
from ...common.identity.certificates import Issued, issue_certificate
from ...common.jobs.base import Job
from ...server.federation import Progress
from .children import Children, supervised
from .files import run_through_files
from .folders import Trial, TrialSite, check_trial, write_trial
from .superlink import run_on_superlink

__all__ = ["run_in_processes"]

_HOST = "127.0.0.1"
_MOST_SITES = 200
_PATIENCE = {"wait": 900, "round_timeout": 900, "rejoin_wait": 0}  # all share one machine


def run_in_processes(
    job: Job,
    sites: Mapping[str, TrialSite],
    runtime: str,
    progress: Progress | None,
    module: str | None,
) -> tuple[dict[str, SiteResult | None], dict[str, Any]]:
    """Return what each site saved, and the server's report.

    The owners agree to the run. Their budgets are ample, since repeated rounds cost extra.
    `module` is the server's copy of a custom model.
    """
    asked, tls = job.settings, issue_certificate([_HOST])
    if len(sites) > _MOST_SITES:
        raise InputError(
            f"real processes on one machine serve at most {_MOST_SITES} sites, not {len(sites):,}"
        )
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
        elif runtime == "files":
            trial = trial_at(0)
            report = run_through_files(trial, children.folder / "exchange", progress)
        else:
            trial, report = _run_on_grpc(children, job, trial_at, tls, progress)
        if lost := sorted(sites.keys() - report["delivered"]):
            why = report["dropped"].get(lost[0], "it did not confirm the result")
            raise ProtocolError(f"the process for the site {lost[0]!r} was lost: {why}")
        own = JOBS[job.name]
        saved = {name: c.parent / "results" / own.result_file for name, c in trial.sites.items()}
        return {name: own.open_result(path, module) for name, path in saved.items()}, report


def _run_on_grpc(
    children: Children,
    job: Job,
    trial_at: Callable[[int], Trial],
    tls: Issued,
    progress: Progress | None,
) -> tuple[Trial, dict[str, Any]]:
    """This process is the server."""
    own = JOBS[job.name]
    modules = type(own).__module__, *own.libraries  # the first registers a job from outside
    command = [sys.executable, "-P", "-m", f"{__package__}.launcher", *modules]
    launcher = children.start("the sites", command)

    from ...server.network.adapter import allow_open_files, listening
    from ...server.network.app import Run, server_app
    from ...server.network.config import ServerConfig

    with listening(f"{_HOST}:0", (tls.private_key, tls.certificate)) as grid:
        trial = trial_at(grid.port)
        run = Run(ServerConfig.load(trial.server), progress, watch=children.check, pages=False)
        allow_open_files(len(trial.sites))
        assert launcher.stdin is not None
        with suppress(BrokenPipeError):  # the watch then says why it ended
            launcher.stdin.write(json.dumps(list(map(str, trial.sites.values()))).encode() + b"\n")
            launcher.stdin.flush()
        grid.host(server_app(lambda _: run))
    if len(run.report["delivered"]) == len(trial.sites):
        launcher.wait()
    children.check()
    return trial, run.report
