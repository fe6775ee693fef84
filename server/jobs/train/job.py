"""Training at the server."""

from ....common.jobs.train import TrainJob
from ...federation import Federation
from ..base import Ran, ServerJob
from .protocol import starting_weights, train

__all__ = ["Train"]


class Train(ServerJob):
    spec = TrainJob

    def check(self, job: TrainJob, module: str | None) -> None:
        starting_weights(job, module)

    def run(self, federation: Federation, job: TrainJob, module: str | None) -> Ran:
        return train(federation, job, module=module)
