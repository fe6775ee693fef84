"""A saved local calibrator behind `fedcp predict` and `fedcp evaluate`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common.conformal.metrics import interval_metrics, set_metrics, shares_by
from ...common.errors import InputError, warn
from ...common.files.atomic import PathLike
from ...common.tables import ReadOptions, Table
from ...common.tables.roles import find_role, reading_for
from ...common.tables.spellings import distinct_values
from ...common.validation import Bools, Floats
from ..applying import Columns, Predictor, Use, interval_columns, set_columns
from .calibrator import LocalCalibrator, sets_within
from .encoding import recognised, respelled
from .methods import Conditional
from .reading import rows_from, warn_of_gaps
from .rows import Rows
from .tracking import Online

__all__ = ["load_predictor"]


def load_predictor(path: PathLike) -> Predictor:
    """Open a file that `fedcp local` wrote.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Predictor
        It applies the calibrator to tables, as `fedcp predict` and `fedcp evaluate` do.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from fedcp.common.conformal.layout import Layout
    >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
    >>> fitted = LocalCalibrator.fit("stable", rows, Layout(numeric=["x"]))
    >>> with TemporaryDirectory() as folder:
    ...     fitted.save(f"{folder}/site.json")
    ...     load_predictor(f"{folder}/site.json").calibrator.name
    'stable'
    """
    return _OnTables(LocalCalibrator.load(path))


@dataclass(frozen=True)
class _OnTables:
    calibrator: LocalCalibrator

    def predict_table(self, table: Table, use: Use) -> Columns:
        online, classes = self.calibrator.name == "online", self.calibrator.layout.classes
        truth = "label" if classes else "target"
        learns = online and find_role(table, self._reading(table, use), truth) is not None
        if online and not learns and len(table) > 1:
            warn(f"with no {truth} column the tracker cannot learn: each row is the next step")
        rows, intervals = self._intervals(table, use, with_truth=learns)
        if classes:
            return set_columns(_sets(rows, intervals, use), classes)
        header, lines = interval_columns(intervals)
        if not (blanks := int(np.isnan(intervals[:, 0]).sum())):
            return header, lines
        warn(f"{blanks:,} rows have a blank prediction, so their intervals are blank")
        return header, ([None, None] if np.isnan(line[0]) else line for line in lines)

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        calibrator, classes = self.calibrator, self.calibrator.layout.classes
        rows, intervals = self._intervals(table, use, with_truth=True)
        warn_of_gaps(rows, table)
        if rows.fingerprint() == calibrator.fingerprint:
            warn("these are the same rows that calibrated, so coverage on them proves nothing")
        known = rows.complete
        rows, intervals = rows.take(known), intervals[known]
        if rows.labels is not None:
            sets = _sets(rows, intervals, use)
            metrics = set_metrics(sets, rows.labels, classes)
            covered = sets[np.arange(len(sets)), rows.labels.astype(np.int64)]
        else:
            metrics = interval_metrics(intervals, rows.targets)
            covered = (intervals[:, 0] <= rows.targets) & (rows.targets <= intervals[:, 1])
        if rows.groups is not None:
            groups = respelled(rows.groups, distinct_values(set(rows.groups)))
            names, codes = np.unique(groups, return_inverse=True)
            metrics["group_coverage"] = shares_by(covered, codes, names.tolist())
        return {"target_coverage": 1 - calibrator.alpha, **metrics}

    def _intervals(self, table: Table, use: Use, *, with_truth: bool) -> tuple[Rows, Floats]:
        calibrator = self.calibrator
        if use.alpha not in (None, calibrator.alpha):
            raise InputError(
                f"this calibrator was fitted at alpha = {calibrator.alpha:g}; for another, run "
                "fedcp local again"
            )
        if use.keep_top and not calibrator.layout.classes:
            raise InputError("--keep-top applies to classes, and this is a regression")
        if use.p_values or use.probabilities:
            flag = "--p-values" if use.p_values else "--probabilities"
            raise InputError(f"{flag} applies to a file of fedcp simulate, train or site")
        if use.module is not None:
            raise InputError("--module applies to a file of fedcp train")
        layout, reading = calibrator.layout, self._reading(table, use)
        if layout.group and calibrator.name != "conditional" and not table.find(layout.group):
            layout = layout.model_copy(update={"group": None})  # it served only to report by group
        rows = rows_from(
            table, layout, reading, with_truth=with_truth, positive=calibrator.positive
        )
        return rows, calibrator.intervals(self._as_learnt(rows), seed=use.seed or 0)

    def _as_learnt(self, rows: Rows) -> Rows:
        """Return a copy whose categories are spelled as in fitting, and warn of new ones."""
        method, layout, rows = (
            self.calibrator.method,
            self.calibrator.layout,
            rows.take(slice(None)),
        )
        if learner := method.forecaster if isinstance(method, Online) else method.centring:
            columns = zip(
                layout.categorical, rows.categorical.T, learner.encoder.levels, strict=True
            )
            for name, column, levels in columns:
                column[:] = recognised(name, column, levels)
        if isinstance(method, Conditional) and layout.group and rows.groups is not None:
            recognised(layout.group, rows.groups, method.groups)
        return rows

    def _reading(self, table: Table, use: Use) -> ReadOptions:
        """Unless the user names a column, it is the one that was named in fitting."""
        saved, given = (
            self.calibrator.truth,
            reading_for(table, use.reading, self.calibrator.reading),
        )
        saved = saved and table.find(saved)
        return replace(given, person=None, label=given.label or saved, target=given.target or saved)


def _sets(rows: Rows, intervals: Floats, use: Use) -> Bools:
    assert rows.probabilities is not None
    sets = sets_within(intervals, rows.probabilities)
    if use.keep_top:
        sets[np.arange(len(sets)), rows.probabilities.argmax(axis=1)] = True
    return sets
