"""Turning raw columns into standardised numbers, by rules learnt from a few of the rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...common.conformal.categories import finder
from ...common.errors import warn
from ...common.tables.names import listed, shown
from ...common.tables.spellings import is_missing, spellings
from ...common.validation import Floats, as_vector
from ..calibrators.saving import Vector
from .rows import Rows, Texts

__all__ = ["Encoder", "common_levels", "indicators", "recognised", "respelled"]

_CLIP = 6.0  # standard deviations
_LARGEST = 1e150  # its square is finite
_MOST_LEVELS = 50
_MANY = 1 / 3  # of the rows; under half, so that one of two values that is renamed counts


@dataclass(frozen=True)
class Encoder:
    """A blank number becomes the mean, with a flag. A rare or new category has no indicator.

    `outputs` adds the model's prediction, or its top probability, as a column.
    """

    outputs: bool
    means: Vector
    factors: Vector  # 1 / the standard deviation, or 0 for a constant column
    flagged: list[int]
    levels: list[list[str]]

    def __post_init__(self) -> None:
        as_vector(self.factors, "factors", rows=len(self.means))

    @classmethod
    def learn(cls, rows: Rows, *, outputs: bool) -> Self:
        """Learn from rows that will not calibrate, so that the others stay exchangeable."""
        values = _numbers(rows, outputs)
        blank = np.isnan(values)
        counts = np.maximum((~blank).sum(axis=0), 1)
        means = np.nansum(values, axis=0) / counts
        deviations = np.sqrt(np.nansum((values - means) ** 2, axis=0) / counts)
        deviations = np.where(deviations > 1e-13 * np.abs(means), deviations, np.inf)
        flagged = np.flatnonzero(blank.any(axis=0)).tolist()
        levels = [common_levels(column, 2) for column in rows.categorical.T]
        return cls(outputs, means, 1 / deviations, flagged, levels)

    def __call__(self, rows: Rows) -> Floats:
        """Return one or more columns. Those that were constant in learning are zero."""
        values = _numbers(rows, self.outputs)
        with np.errstate(over="ignore"):
            scaled = np.nan_to_num((values - self.means) * self.factors).clip(-_CLIP, _CLIP)
        categories = zip(rows.categorical.T, self.levels, strict=True)
        columns = [scaled, np.isnan(values[:, self.flagged]), *(indicators(*c) for c in categories)]
        points = np.hstack(columns, dtype=np.float64)
        return points if points.shape[1] else np.zeros((len(rows), 1))


def common_levels(column: Texts, least: int) -> list[str]:
    """Return the commonest values that occur at least `least` times. An identifier has none."""
    texts, counts = Counter(column.tolist()), Counter[str]()
    for text, level in spellings(texts).items():
        counts[level] += texts[text]
    ranked = sorted(counts, key=lambda level: (-counts[level], level))
    return sorted(level for level in ranked[:_MOST_LEVELS] if counts[level] >= least)


def indicators(column: Texts, levels: Sequence[str]) -> Floats:
    """Return a column of 0 and 1 for each level."""
    matched = respelled(column, levels)
    return (matched[:, None] == np.array(levels, dtype=object)).astype(np.float64)


def respelled(column: Texts, levels: Sequence[str]) -> Texts:
    """Spell each text as the level that has its value. Any other mark of a missing one is ""."""
    find, texts = finder(levels), column.tolist()
    spelled = {
        text: levels[at] if (at := find(text)) is not None else "" if is_missing(text) else text
        for text in set(texts)
    }
    return np.array([spelled[text] for text in texts], dtype=object)


def recognised(name: str, column: Texts, levels: Sequence[str]) -> Texts:
    """Return a column of new cases, respelled, and warn if many of its values have no level.

    Where the levels were too many to keep, most values may rightly have none.
    """
    column, known = respelled(column, levels), {"", *levels}
    new, filled = [text for text in column.tolist() if text not in known], (column != "").sum()
    if len(known) > 1 and len(new) > filled * (_MANY if len(levels) < _MOST_LEVELS else 0.99):
        warn(
            f"the column {shown(name)} has values that the calibrator did not learn, such as "
            f"{shown(new[0])}, in {len(new):,} of {len(column):,} rows, where coverage may fail; "
            f"it knows {listed(filter(None, levels))}"
        )
    return column


def _numbers(rows: Rows, outputs: bool) -> Floats:
    values = rows.numeric
    if outputs and rows.probabilities is not None:
        values = np.column_stack([values, rows.probabilities.max(axis=1)])
    elif outputs and rows.predictions is not None:
        values = np.column_stack([values, rows.predictions])
    return values.clip(-_LARGEST, _LARGEST)
