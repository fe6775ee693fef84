"""From the config's job to the protocol that runs it."""

from typing import Any

from ...common.wire.jobs import CalibrateJob, JobOutcome, SurveyJob
from ..federation import Federation
from ..jobs.calibrate.protocol import calibrate, check_run
from ..jobs.train.protocol import starting_weights, train
from .config import ServerConfig

__all__ = ["check_job", "run_job"]


def check_job(config: ServerConfig) -> None:
    """Refuse a job that cannot run, before any site is called."""
    job = config.chosen
    if isinstance(job, CalibrateJob):
        check_run(job.task, job.settings)
    elif isinstance(job, SurveyJob):
        job.settings.terms(job.task)
    else:
        starting_weights(job, config.module)


def run_job(federation: Federation, config: ServerConfig) -> tuple[JobOutcome, dict[str, Any]]:
    """Return what the sites are sent at the end, and the public report."""
    job = config.chosen
    if isinstance(job, CalibrateJob):
        return calibrate(federation, job.task, job.settings)
    if isinstance(job, SurveyJob):
        from ..jobs.survey import survey

        return None, survey(federation, job.task, job.settings)
    return train(federation, job, module=config.module)
