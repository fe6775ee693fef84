"""The jobs that a site can do. The rest of the role knows them only from here."""

from ...common.jobs.base import Job
from .base import SiteJob
from .calibrate.job import Calibrate
from .monitor.job import Monitor
from .survey.job import Survey
from .train.job import Train

__all__ = ["JOBS", "specs"]

JOBS: dict[str, SiteJob] = {
    job.spec.key(): job for job in (Calibrate(), Survey(), Train(), Monitor())
}


def specs() -> tuple[type[Job], ...]:
    """Return the public settings that a site understands."""
    return tuple(job.spec for job in JOBS.values())
