"""A site's own file, read for `fedcp local`."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...common.conformal.layout import Layout
from ...common.errors import InputError, TooFewRowsWarning
from ...common.files.atomic import PathLike
from ...common.tables import ReadOptions, read_table
from ...common.tables.cases import chosen_rows
from ...common.tables.conventions import resolved
from ...common.tables.names import listed, shown
from ...common.tables.roles import find_role, require_role
from .calibrator import LocalCalibrator
from .encoding import common_levels, recognised
from .reading import infer_layout, rows_from, warn_of_gaps
from .rows import Rows

__all__ = ["OwnFile"]


@dataclass(frozen=True)
class OwnFile:
    layout: Layout
    rows: Rows
    options: ReadOptions
    positive: str | None
    site: str | None = None

    @classmethod
    def read(
        cls,
        path: PathLike,
        options: ReadOptions,
        *,
        site: str | None = None,
        positive: str | None = None,
        **columns: Any,
    ) -> Self:
        """`columns` are the choices of `infer_layout`."""
        table = chosen_rows(read_table(path, options), site, options)
        options = resolved(table, options)
        layout = infer_layout([table], options, positive=positive, **columns)
        if positive is not None and layout.classes:
            raise InputError("--positive needs the column of outcomes named with --target-column")
        rows = rows_from(table, layout, options, positive=positive)
        if positive is not None and not (rows.targets == 1).any():
            values = table.categories(require_role(table, options, "target"))[1]
            raise InputError(f"no target is {shown(positive)}; the values are {listed(values)}")
        warn_of_gaps(rows, table)
        return cls(layout, rows, options, positive, site)

    def fit(self, calibrator: str, *, alpha: float, seed: int) -> LocalCalibrator:
        """Return a calibrator that remembers how this file names its truth."""
        fitted = LocalCalibrator.fit(calibrator, self.rows, self.layout, alpha=alpha, seed=seed)
        if calibrator in ("stable", "conditional"):  # left alone, they warn only when they predict
            _warn_of_infinite(fitted, self.rows)
        truth = self.options.label if self.layout.classes else self.options.target
        reading = replace(self.options, label=None, target=None).remembered()
        return replace(fitted, truth=truth, positive=self.positive, reading=reading)

    def candidates(self, path: PathLike, calibrator: str) -> Rows:
        """Read another file's cases, which need no target, by this file's layout."""
        if self.layout.classes:
            raise InputError(
                "screening takes a target: name the label's column with --target-column, and the "
                "wanted label with --positive"
            )
        layout = self.layout.read_by(calibrator).model_copy(update={"group": None})
        options = replace(self.options, person=None, sheet=None)
        table = read_table(path, options)
        if find_role(table, options, "site"):
            table = chosen_rows(table, self.site, options)
        rows = rows_from(table, layout, options, with_truth=False)
        for at, name in enumerate(layout.categorical):
            levels = common_levels(self.rows.categorical[:, at], 2)
            rows.categorical[:, at] = recognised(name, rows.categorical[:, at], levels)
        return rows


def _warn_of_infinite(fitted: LocalCalibrator, rows: Rows) -> None:
    with warnings.catch_warnings(action="ignore"):
        share = np.isinf(
            fitted.intervals(rows.take(slice(None, None, 1 + len(rows) // 100)))[:, 1]
        ).mean()
    if share:
        warnings.warn(
            f"about {share:.0%} of the intervals will be infinite: at alpha = {fitted.alpha:g}, "
            "the rows are too few",
            TooFewRowsWarning,
            stacklevel=3,
        )
