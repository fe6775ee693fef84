"""Calibration at a site: its offer, its rows, and its finished calibration."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from pydantic import model_validator

from ....common.config_values import ConfigPath
from ....common.conformal.inputs import ClassPositions
from ....common.conformal.rows import require_persons
from ....common.conformal.task import SCORE_KINDS, Task
from ....common.errors import InputError, warn
from ....common.jobs.calibrate import CalibrateJob
from ....common.messages.outcome import Outcome
from ....common.tables import cases_from, read_table
from ....common.tables.dates import read_dates
from ....common.tables.mixes import label_counts_from
from ...calibration import Calibration
from ..base import Offer, SiteJob, own_rows
from .dataset import ScoreDataset
from .dated import DatedDataset
from .page import write_page

__all__ = ["Calibrate", "CalibrateOffer"]

_ARRAYS = {"outputs", "truth", "persons", "groups", "label_counts", "unlabelled"}

_LONGEST_MONTH = 31


class CalibrateOffer(Offer):
    """`data` is a table, or NumPy arrays in a .npz file."""

    task: Task
    label_counts: ConfigPath | None = None
    unlabelled: ConfigPath | None = None

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if self.task.is_regression and (self.label_counts or self.unlabelled):
            raise ValueError("label_counts and unlabelled apply to classification only")
        if self.reading.group and not self.task.case_groups:
            raise ValueError("a group column needs the agreed groups (--groups, task.case_groups)")
        if self.task.case_groups and self.is_table and not self.reading.group:
            raise ValueError("the agreed groups need a column (--group-column, reading.group)")
        if self.reading.time and not self.is_table:
            raise ValueError("a time column needs a table, not a .npz file")
        return self


class Calibrate(SiteJob):
    spec, offer, result_file = CalibrateJob, CalibrateOffer, "calibration.json"
    libraries = (f"{__package__}.finishing.finish",)

    def load(self, offer: CalibrateOffer, site: str, state: Path) -> ScoreDataset | DatedDataset:
        task, options = offer.task, offer.reading
        classes = task.classes or None
        if not offer.is_table:
            given = _arrays(offer.data, len(task.classes))
            require_persons(task.rows_per_person, given.get("persons"), "an array called persons")
        else:
            table = offer.table(site, task.rows_per_person)
            kind, groups = SCORE_KINDS[task.score], task.case_groups
            cases = cases_from(table, options, kind=kind, classes=classes, groups=groups)
            given = {"outputs": cases.outputs, "truth": cases.named_truth}
            given |= {"persons": cases.persons, "groups": cases.groups}
        if options.person and given.get("persons") is None:
            raise InputError(f"{offer.data} has no array called persons")
        # No answer depends on the next two files, so they are read as any other is.
        plain = replace(options.for_another_file(), person=None)
        if offer.label_counts:
            counts = own_rows(read_table(offer.label_counts, plain), site, plain)
            given["label_counts"] = label_counts_from(counts, plain, task.classes)
        if offer.unlabelled:
            more = own_rows(read_table(offer.unlabelled, plain), site, plain)
            given["unlabelled"] = cases_from(more, plain, classes=classes, need_truth=False).outputs
        try:
            rows = replace(ScoreDataset.from_outputs(task, **given), reading=options.remembered())
        except InputError as error:
            raise InputError(f"{offer.data}: {error}") from None
        rows.warn_if_backwards()
        if options.time is None:
            return rows
        dates = read_dates(table, options)
        if vague := np.count_nonzero(dates.last - dates.first > _LONGEST_MONTH):
            warn(f"{vague:,} date(s) of {offer.data} name no month, so no month counts them")
        return DatedDataset(rows, given, dates, options.time)

    def suits(self, job: Any, offer: CalibrateOffer) -> bool:
        return super().suits(job, offer) and bool(offer.reading.time or not job.settings.period)

    def finish(
        self, outcome: Outcome, site: str, dataset: ScoreDataset | DatedDataset
    ) -> Calibration:
        from .finishing.finish import finish

        if isinstance(dataset, DatedDataset):
            dataset = dataset.during(outcome.settings.period)
        return finish(outcome, site, dataset)

    def write_page(self, path: Path, result: Calibration, facts: dict[str, Any]) -> str:
        return write_page(path, result, facts)

    def open_result(self, path: Path, module: str | None) -> Calibration:
        return Calibration.load(path)


def _arrays(path: Path, classes: int) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
    except (ValueError, TypeError, EOFError, BadZipFile):
        raise InputError(f"{path} is not a .npz file of plain arrays") from None
    if not {"outputs", "truth"} <= arrays.keys() <= _ARRAYS:
        raise InputError(
            f"{path} needs the arrays outputs and truth, and may hold {sorted(_ARRAYS)}"
        )
    truth = arrays["truth"]
    if classes and truth.dtype.kind in "iu":
        if ((truth < 0) | (truth >= classes)).any():
            raise InputError(f"{path}: whole-number labels are positions, from 0 to {classes - 1}")
        arrays["truth"] = ClassPositions.of(truth)
    return arrays
