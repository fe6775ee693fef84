"""Training at the server."""

from collections.abc import Iterable, Mapping
from typing import Any

from ....common.jobs.train import TrainJob
from ....common.reports.verdicts import run_verdict
from ...federation import Federation
from ..base import Finding, Ran, ServerJob
from .protocol import starting_weights, train

__all__ = ["Train"]


class Train(ServerJob):
    spec = TrainJob

    def check(self, job: TrainJob, module: str | None) -> None:
        starting_weights(job, module)

    def run(self, federation: Federation, job: TrainJob, module: str | None) -> Ran:
        return train(federation, job, module=module)

    def findings(self, report: Mapping[str, Any]) -> Iterable[Finding]:
        return [run_verdict(report)]
