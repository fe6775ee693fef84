"""Using any saved calibration on a table of cases."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from ..common.conformal.task import SCORE_KINDS
from ..common.errors import InputError, TooFewRowsWarning
from ..common.files.atomic import PathLike
from ..common.files.documents import document_kind
from ..common.tables import Cases, ReadOptions, Table, cases_from, read_table
from ..common.tables.cases import chosen_rows
from ..common.validation import Bools, Floats
from .calibration import Calibration

__all__ = ["Columns", "Predictor", "Use", "interval_columns", "open_for", "set_columns"]

Columns = tuple[Sequence[str], Iterable[Sequence[Any]]]  # a header, and the rows below it

# Each of these modules has a `load_predictor`, and is imported only for its own kind of file.
_LOADERS = {"local-calibrator": ".local", "trained-calibration": ".jobs.train.trained"}
_CHUNK = 2**14


@dataclass(frozen=True, kw_only=True)
class Use:
    """The user's choices. A predictor refuses one that it cannot honour."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    alpha: float | None = None
    site: str | None = None
    keep_top: bool = False
    seed: int | None = None
    module: str | None = None  # a saved file never picks the code that runs it


class Predictor(Protocol):
    def predict_table(self, table: Table, use: Use) -> Columns:
        """Return one output row for each row of the table, in order."""
        ...

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        """Return `coverage`, `mean_size` and more."""
        ...


def open_for(saved: PathLike, cases: PathLike, use: Use) -> tuple[Predictor, Table]:
    """Return the saved calibration, and the rows to use it on."""
    kind = document_kind(saved)
    if kind == "report":
        raise InputError(f"{saved} is a report; give a site's own file, such as sites/<site>.json")
    if kind in _LOADERS:
        predictor = import_module(_LOADERS[kind], __package__).load_predictor(saved)
    else:
        predictor = _OnOutputs(Calibration.load(saved))
    return predictor, chosen_rows(read_table(cases, use.reading), use.site, use.reading)


def set_columns(sets: Bools, classes: Sequence[str]) -> Columns:
    """Give each set as text, with its size, and a 0 or 1 for each class."""
    names = np.array(classes, dtype=object)

    def rows() -> Iterator[Sequence[Any]]:
        for start in range(0, len(sets), _CHUNK):
            chunk = np.ascontiguousarray(sets[start : start + _CHUNK])
            lines: dict[bytes, list[Any]] = {}  # few sets occur, and each is spelled out once
            for members in chunk:
                if (key := members.tobytes()) not in lines:
                    lines[key] = ["|".join(names[members]), int(members.sum()), *key]
                yield lines[key]

    return ["set", "size", *(f"in_{name}" for name in classes)], rows()


def interval_columns(intervals: Floats) -> Columns:
    starts = range(0, len(intervals), _CHUNK)
    return ["lower", "upper"], (r for s in starts for r in intervals[s : s + _CHUNK].tolist())


@dataclass(frozen=True)
class _OnOutputs:
    """A federated calibration, used on a table of the model's outputs."""

    calibration: Calibration

    def predict_table(self, table: Table, use: Use) -> Columns:
        calibration, cases = self._prepared(table, use, need_truth=False)
        if calibration.task.is_regression:
            return interval_columns(calibration.predict_interval(cases.outputs))
        sets = calibration.predict_set(cases.outputs, keep_top=use.keep_top, seed=use.seed)
        return set_columns(sets, calibration.classes)

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        calibration, cases = self._prepared(table, use, need_truth=True)
        metrics = calibration.evaluate(
            cases.outputs, cases.named_truth, keep_top=use.keep_top, seed=use.seed
        )
        return {"target_coverage": 1 - calibration.alpha, **metrics}

    def _prepared(self, table: Table, use: Use, *, need_truth: bool) -> tuple[Calibration, Cases]:
        calibration, task = self.calibration, self.calibration.task
        if use.keep_top and task.is_regression:
            raise InputError("--keep-top applies to classes, and this is a regression")
        kind, classes = SCORE_KINDS[task.score], task.classes or None
        cases = cases_from(table, use.reading, kind=kind, classes=classes, need_truth=need_truth)
        if use.alpha is not None:
            calibration = calibration.at_alpha(use.alpha)
        if calibration.threshold == np.inf:
            message = (
                "a threshold is infinite, for lack of rows, so its sets or intervals are trivial"
            )
            warnings.warn(message, TooFewRowsWarning, stacklevel=2)
        return calibration, cases
