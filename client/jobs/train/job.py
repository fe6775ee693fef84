"""Training at a site: its offer, its rows, and its calibration of the shared model."""

from pathlib import Path
from typing import Any

from ....common.jobs.train import TrainingOutcome, TrainJob
from ....common.training.model import Problem
from ....common.training.modules import ModuleName
from ..base import Offer, SiteJob
from ..calibrate.page import write_page
from .dataset import TrainingDataset
from .trained import TrainedCalibration

__all__ = ["Train", "TrainOffer"]


class TrainOffer(Offer):
    problem: Problem
    module: ModuleName | None = None  # the owner's own torch module


class Train(SiteJob):
    spec, offer, result_file = TrainJob, TrainOffer, "trained.json"
    libraries = (f"{__package__}.custom",)
    extra = "torch"

    def load(self, offer: TrainOffer, site: str, state: Path) -> TrainingDataset:
        table = offer.table(site, offer.problem.task.rows_per_person)
        return TrainingDataset.open(
            offer.problem, table, state, reading=offer.reading, module=offer.module
        )

    def suits(self, job: TrainJob, offer: TrainOffer) -> bool:
        return super().suits(job, offer) and (job.recipe.model != "custom" or bool(offer.module))

    def finish(
        self, outcome: TrainingOutcome, site: str, dataset: TrainingDataset
    ) -> TrainedCalibration:
        return dataset.finish(outcome, site)

    def write_page(self, path: Path, result: TrainedCalibration, facts: dict[str, Any]) -> str:
        sizes = result.comparison and result.comparison.summary()
        return write_page(path, result.calibration, facts, comparison=sizes)

    def open_result(self, path: Path, module: str | None) -> TrainedCalibration:
        return TrainedCalibration.load(path, module=module)
