"""Each job as a site sees it: the rows behind its queries, and what to make of its outcome."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from ...common.errors import InputError, ProtocolError
from ...common.messages.outcome import Outcome
from ...common.messages.training import TrainingOutcome
from ...common.wire.jobs import CalibrateJob, Job, JobName, JobOutcome, SurveyJob, TrainJob
from ..calibration import Calibration
from ..site.release import Dataset
from .config import SiteConfig
from .rows import own_table, score_dataset

__all__ = ["Service", "open_service"]

_log = logging.getLogger(__name__)
_READING_FLAG = re.compile(
    r"--(label|site|target|person|encoding|delimiter|decimal|sheet)(?:-column)?"
)


class Service(Protocol):
    @property
    def dataset(self) -> Dataset: ...

    def suits(self, job: Job) -> bool:
        """Say whether the job's public settings are this site's, without looking at a row."""
        ...

    def finish(self, outcome: JobOutcome, privacy: dict[str, float]) -> Path | None:
        """Write the site's own file, if the job gives one, and return its path."""
        ...


def open_service(config: SiteConfig, job: JobName) -> Service:
    """Read and check the job's rows, so that no later request can fail on one."""
    try:
        return _SERVICES[job](config)
    except InputError as error:  # the reader names flags, which a site has as settings
        raise InputError(_READING_FLAG.sub(rf"{job}.reading.\1", str(error))) from None


def _log_notes(calibration: Calibration) -> None:
    for note in calibration.notes:
        _log.warning("About the calibration: %s", note)


class _Calibrate:
    def __init__(self, config: SiteConfig) -> None:
        assert config.calibrate is not None
        self._site, self._path = config.name, config.out / "calibration.json"
        self.dataset = score_dataset(config.calibrate, config.name)

    def suits(self, job: Job) -> bool:
        return isinstance(job, CalibrateJob) and job.task == self.dataset.task

    def finish(self, outcome: JobOutcome, privacy: dict[str, float]) -> Path:
        from ..jobs.calibrate.finishing.finish import finish

        if not isinstance(outcome, Outcome):
            raise ProtocolError("the server's result is not that of a calibration")
        calibration = replace(finish(outcome, self._site, self.dataset), privacy=privacy)
        calibration.save(self._path)
        _log_notes(calibration)
        return self._path


class _Survey:
    def __init__(self, config: SiteConfig) -> None:
        from ..jobs.survey import Offer, SurveyDataset

        given = config.survey
        assert given is not None
        offer = Offer(**given.model_dump(exclude={"data", "reading", "task"}, exclude_none=True))
        table = own_table(given.data, config.name, given.reading)
        self.dataset = SurveyDataset.from_table(given.task, table, given.reading, offer)

    def suits(self, job: Job) -> bool:
        return isinstance(job, SurveyJob) and job.task == self.dataset.task

    def finish(self, outcome: JobOutcome, privacy: dict[str, float]) -> None:
        pass


class _Train:
    def __init__(self, config: SiteConfig) -> None:
        from ..jobs.train.dataset import TrainingDataset

        given = config.train
        assert given is not None
        self._site, self._path = config.name, config.out / "trained.json"
        table = own_table(given.data, config.name, given.reading)
        self.dataset = TrainingDataset.open(
            given.problem, table, config.state, reading=given.reading, module=given.module
        )

    def suits(self, job: Job) -> bool:
        return isinstance(job, TrainJob) and self.dataset.suits(job)

    def finish(self, outcome: JobOutcome, privacy: dict[str, float]) -> Path:
        if not isinstance(outcome, TrainingOutcome):
            raise ProtocolError("the server's result is not that of a training run")
        trained = self.dataset.finish(outcome, self._site).with_privacy(privacy)
        trained.save(self._path)
        _log_notes(trained.calibration)
        return self._path


_SERVICES: dict[JobName, Callable[[SiteConfig], Service]] = {
    "calibrate": _Calibrate,
    "survey": _Survey,
    "train": _Train,
}
