"""Monitoring at a site: its dated rows, and its calibration for the next period."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.files.config_values import ConfigPath
from ....common.jobs.monitor import MonitorJob, WorkingLevels
from ...calibration import Calibration
from ..base import Offer, SiteJob
from ..calibrate.dated import DatedDataset
from ..calibrate.job import Calibrate, CalibrateOffer
from .dataset import MonitorDataset
from .refreshing import refreshed

__all__ = ["Monitor", "MonitorOffer"]


class MonitorOffer(Offer):
    """`data` holds the outcomes since go-live. `calibration` is this site's file from the run."""

    task: Task
    calibration: ConfigPath = Field(Path("results/calibration.json"), validate_default=True)

    @model_validator(mode="after")
    def _dated(self) -> Self:
        if not self.reading.time:
            raise ValueError("monitoring needs a time column (--time-column, reading.time)")
        return self


class Monitor(SiteJob):
    spec, offer, result_file = MonitorJob, MonitorOffer, "refreshed.json"

    def load(self, offer: MonitorOffer, site: str, state: Path) -> MonitorDataset:
        plain = CalibrateOffer.checked(data=offer.data, reading=offer.reading, task=offer.task)
        rows = Calibrate().load(plain, site, state)
        assert isinstance(rows, DatedDataset)
        return MonitorDataset(rows, lambda: Calibration.load(offer.calibration))

    def finish(self, outcome: WorkingLevels, site: str, dataset: MonitorDataset) -> Calibration:
        calibration = dataset.calibration()
        if calibration.task != dataset.rows.during(None).task:
            raise InputError("this site's calibration is for another task than the monitored one")
        return refreshed(calibration, outcome)

    def open_result(self, path: Path, module: str | None) -> Calibration:
        return Calibration.load(path)
