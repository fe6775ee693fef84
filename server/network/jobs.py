"""From a job to the protocol that runs it."""

from typing import Any

from ...common.wire.jobs import Job, JobOutcome
from ..calibrate import calibrate, check_run
from ..federation import Federation

__all__ = ["check_job", "run_job"]


def check_job(job: Job) -> None:
    """Refuse a job that cannot run, before any site is called."""
    check_run(job.task, job.settings)


def run_job(federation: Federation, job: Job) -> tuple[JobOutcome, dict[str, Any]]:
    """Return what the sites are sent at the end, and the public report."""
    return calibrate(federation, job.task, job.settings)
