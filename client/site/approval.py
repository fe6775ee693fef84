"""What an owner agreed to for one run. `Site.release` holds every request of the run to it."""

from dataclasses import dataclass

from ...common.errors import RefusalError
from ...common.jobs.base import Job
from ...common.messages.request import Request
from .ledger import Budget

__all__ = ["Approval", "UnapprovedError"]


class UnapprovedError(RefusalError):
    """The owner approves each run, and has not approved this one."""


@dataclass(frozen=True, kw_only=True)
class Approval:
    """A run may go on without some of `sites`. Its void rounds count against `limit` too."""

    run: str
    job: Job
    sites: tuple[str, ...]
    roster: str  # the fingerprint of those sites' keys
    limit: Budget

    def check(self, job: str, request: Request) -> None:
        """Refuse a request that is not part of this run. Its cost is the ledger's affair."""
        if request.run != self.run:
            raise UnapprovedError("the owner has not approved this run")
        if job != self.job.name or not self.job.covers(request.query):
            raise RefusalError("the owner approved this run for another job, or other settings")
        if not set(request.participants) <= set(self.sites):
            raise RefusalError("the owner approved this run with other participants")
        if request.colluders < self.job.settings.colluders:
            raise RefusalError("the owner approved this run with noise for more colluders")
