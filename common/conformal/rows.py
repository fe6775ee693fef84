"""A site's calibration rows, reduced to a score and a group each."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..limits import MAX_ROWS
from ..validation import Bools, Floats, Ints, as_array, as_vector
from .inputs import label_positions
from .scores import as_outputs, true_scores
from .task import Task

__all__ = [
    "KeptRows",
    "ScoredRows",
    "as_case_groups",
    "as_truth",
    "first_rows_of_each",
    "require_persons",
]


def as_truth(task: Task, truth: ArrayLike, *, rows: int) -> Ints | Floats:
    """Return checked targets, or the labels' positions among the task's classes."""
    if task.is_regression:
        return as_vector(truth, "targets", rows=rows)
    return label_positions(truth, task.classes, rows=rows)


def as_case_groups(task: Task, groups: ArrayLike | None, *, rows: int) -> Ints:
    """Return each row's position among the task's declared groups; 0 where it declares none."""
    if groups is None and task.case_groups:
        raise InputError(f"each row needs its group, one of {', '.join(task.case_groups)}")
    if groups is None:
        return np.zeros(rows, dtype=np.int64)
    if not task.case_groups:
        raise InputError("the rows have groups, and the calibration declares none")
    return label_positions(groups, task.case_groups, rows=rows, what="group")


def require_persons(rows_per_person: int, persons: object, needed: str) -> None:
    """Refuse a promise to protect people where nothing says whose each row is."""
    if rows_per_person > 1 and persons is None:
        raise InputError(
            f"rows_per_person is {rows_per_person}, which needs {needed}; without it, ε would "
            "cover single rows only"
        )


def first_rows_of_each(persons: ArrayLike, most: int) -> Bools:
    """Mark each person's first `most` rows. One person's rows never affect another's marks."""
    ids = as_array(persons)
    ids = ids.astype(str) if ids.dtype.kind == "O" else ids
    order = np.argsort(ids, kind="stable")
    ordered = ids[order]
    keep = np.empty(len(ids), dtype=bool)
    keep[order] = np.arange(len(ids)) - np.searchsorted(ordered, ordered) < most
    return keep


class KeptRows(NamedTuple):
    """A site's checked rows, without those past a person's cap."""

    outputs: Floats
    truth: Ints | Floats  # class positions, or targets
    kinds: Ints  # positions among the declared groups of cases

    @classmethod
    def of(
        cls,
        task: Task,
        outputs: ArrayLike,
        truth: ArrayLike,
        *,
        persons: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """`truth` holds class names, or targets."""
        checked = as_outputs(task, outputs)
        known = as_truth(task, truth, rows=len(checked))
        rows = cls(checked, known, as_case_groups(task, groups, rows=len(checked)))
        if len(checked) > MAX_ROWS:
            raise InputError(f"a site may hold at most {MAX_ROWS:,} rows, not {len(checked):,}")
        if task.target_bounds:
            low, high = task.target_bounds
            if (outside := np.flatnonzero((known < low) | (known > high))).size:
                raise InputError(
                    f"the target {known[outside[0]]:g} at row {outside[0]} (counting from 0) lies "
                    f"outside the bounds, {low:g} to {high:g}"
                )
        if persons is None:
            return rows
        if np.shape(persons) != (len(checked),):
            raise InputError(f"persons must name one person for each of {len(checked)} rows")
        return rows.take(first_rows_of_each(persons, task.rows_per_person))

    def take(self, chosen: Bools | Ints) -> Self:
        return type(self)(self.outputs[chosen], self.truth[chosen], self.kinds[chosen])


class ScoredRows:
    """Scores sorted within each group, so that counting below a value is a binary search."""

    def __init__(self, scores: Floats, groups: Ints, group_count: int) -> None:
        self.counts: Ints = np.bincount(groups, minlength=group_count).astype(np.int64)
        self.starts: Ints = np.concatenate([[0], np.cumsum(self.counts)])
        # A stable sort of 16-bit keys is a radix sort.
        self.scores: Floats = scores[np.argsort(groups.astype(np.uint16), kind="stable")]
        for group in np.flatnonzero(self.counts).tolist():
            self.of_group(group).sort()

    @classmethod
    def from_outputs(
        cls,
        task: Task,
        outputs: ArrayLike,
        truth: ArrayLike,
        *,
        persons: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        rng: np.random.Generator | None = None,
    ) -> Self:
        """Check and score a model's outputs. `truth` holds class names, or targets."""
        rows = KeptRows.of(task, outputs, truth, persons=persons, groups=groups)
        return cls.from_kept(task, rows, rng)

    @classmethod
    def from_kept(cls, task: Task, rows: KeptRows, rng: np.random.Generator | None) -> Self:
        checked, known, kinds = rows
        scores = true_scores(task, checked, known, rng or np.random.default_rng())
        labels = np.searchsorted(task.target_edges, known) if task.is_regression else known
        return cls(scores, kinds * task.groups + np.asarray(labels, dtype=np.int64), task.cells)

    def split(self, parts: int) -> list[Self]:
        """Return the rows of each declared group of cases, whose cells are consecutive."""
        if parts == 1:
            return [self]
        width = len(self.counts) // parts
        ends = pairwise(self.starts[::width].tolist())
        return [type(self)(self.scores[a:b], self.groups[a:b] % width, width) for a, b in ends]

    def __len__(self) -> int:
        return len(self.scores)

    def of_group(self, group: int) -> Floats:
        return self.scores[self.starts[group] : self.starts[group + 1]]

    @cached_property
    def groups(self) -> Ints:
        """The group of each entry of `scores`."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def ordered(self) -> Floats:
        """All scores in one increasing series."""
        return np.sort(self.scores)

    def at_or_below(self, values: Floats) -> Ints:
        """Count each group's scores at or below each value: (groups, values).

        The values are the same for all groups, or a row for each.
        """
        counts = np.zeros((len(self.counts), values.shape[-1]), dtype=np.int64)
        for group, (start, end) in enumerate(pairwise(self.starts.tolist())):
            if start < end:
                own = values[group] if values.ndim > 1 else values
                counts[group] = self.scores[start:end].searchsorted(own, side="right")
        return counts

    def histogram(self, edges: Floats) -> Ints:
        """Count each group's scores in (−∞, e₁], (e₁, e₂], ..., (e_last, ∞)."""
        below = self.at_or_below(edges)
        counts = np.concatenate([below, self.counts[:, None]], axis=1)
        counts[:, 1:] -= below
        return counts
