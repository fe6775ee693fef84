"""The jobs that a server can run. The rest of the role knows them only from here."""

from .base import ServerJob
from .calibrate.job import Calibrate
from .monitor.job import Monitor
from .survey.job import Survey
from .train.job import Train

__all__ = ["JOBS"]

JOBS: dict[str, ServerJob] = {
    job.spec.key(): job for job in (Calibrate(), Survey(), Train(), Monitor())
}
