"""A survey at the server."""

from ....common.jobs.survey import SurveyJob
from ...federation import Federation
from ..base import Ran, ServerJob
from .protocol import survey

__all__ = ["Survey"]


class Survey(ServerJob):
    spec, report_kind = SurveyJob, "survey-report"

    def check(self, job: SurveyJob, module: str | None) -> None:
        job.settings.terms(job.task)

    def run(self, federation: Federation, job: SurveyJob, module: str | None) -> Ran:
        return None, survey(federation, job.task, job.settings)
