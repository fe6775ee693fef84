"""Monitoring at a site: its dated rows, and its calibration for the next period."""

from functools import partial
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from ....common.config_values import ConfigPath
from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.files.documents import document_run
from ....common.jobs.monitor import MonitorJob, WorkingLevels
from ...calibration import Calibration
from ..base import Offer, SiteJob
from ..calibrate.dated import DatedDataset
from ..calibrate.job import Calibrate, CalibrateOffer
from ..calibrate.page import write_page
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
        return MonitorDataset(rows, partial(_opened, offer.calibration))

    def finish(self, outcome: WorkingLevels, site: str, dataset: MonitorDataset) -> Calibration:
        calibration = dataset.calibration(outcome.calibration)
        if calibration.task != dataset.rows.during(None).task:
            raise InputError("this site's calibration is for another task than the monitored one")
        return refreshed(calibration, outcome)

    def write_page(self, path: Path, result: Calibration, facts: dict[str, Any]) -> str:
        return write_page(path, result, facts)

    def open_result(self, path: Path, module: str | None) -> Calibration:
        return Calibration.load(path)


def _opened(path: Path, run: str) -> Calibration:
    """A file from `fedcp join`, or from an older fedcp, names no run."""
    if (made_by := document_run(path)) not in (None, run):
        raise InputError(f"{path} is from the run {made_by}, and the server watches {run!r}")
    return Calibration.load(path)
