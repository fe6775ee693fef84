"""The rows behind calibration queries."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.inputs import (
    ClassPositions,
    as_probabilities,
    class_position,
    label_positions,
)
from ....common.conformal.rows import KeptRows, ScoredRows, as_truth
from ....common.conformal.scores import as_outputs
from ....common.conformal.task import Task
from ....common.errors import InputError, RefusalError, warn
from ....common.messages.settings import Settings
from ....common.queries import PredictionQuery, Query, ScoreQuery
from ....common.validation import Floats, Ints, as_vector
from ...calibration import Calibration
from ...fingerprints import Fingerprint, fingerprint_of

__all__ = ["ScoreDataset"]

_SAMPLE = 2000  # rows that are enough to see a model that is read backwards
_BACKWARDS = 3  # standard deviations below chance


@dataclass(frozen=True)
class ScoreDataset:
    """A site's scored rows, and what else it knows of its label mix.

    No query reads `label_counts` or `unlabelled`. They serve only the site's own finishing step.
    """

    task: Task
    rows: ScoredRows
    label_counts: Floats | None = None  # of other cases than `rows`, such as the training rows
    unlabelled: Floats | None = None  # the model's outputs on unlabelled cases
    # For the site's own file: how to know these rows again, and how to read others like them.
    fingerprint: Fingerprint = ()
    reading: Mapping[str, Any] = field(default_factory=dict)
    kept: KeptRows | None = None  # the rows before scoring, for a score that is adapted

    @classmethod
    def from_outputs(
        cls,
        task: Task,
        outputs: ArrayLike,
        truth: ArrayLike,
        *,
        persons: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        label_counts: ArrayLike | Mapping[Any, float] | None = None,
        unlabelled: ArrayLike | None = None,
        rng: np.random.Generator | None = None,
    ) -> Self:
        """Check everything now, so that no later request can fail on a row."""
        if unlabelled is not None and task.is_regression:
            raise InputError("unlabelled cases give a label mix for classification only")
        if task.case_groups and not (label_counts is None and unlabelled is None):
            raise InputError("label counts and unlabelled cases cannot be combined with groups")
        outputs = as_outputs(task, outputs)
        known = as_truth(task, truth, rows=len(outputs))
        truth = known if task.is_regression else ClassPositions.of(known)
        kept = KeptRows.of(task, outputs, truth, persons=persons, groups=groups)
        return cls(
            task,
            ScoredRows.from_kept(task, kept, rng),
            None if label_counts is None else _as_counts(task, label_counts),
            None if unlabelled is None else as_probabilities(unlabelled, task.classes),
            fingerprint_of(outputs, known),
            kept=kept,
        )

    def warn_if_backwards(self) -> None:
        """Warn where the true classes get less probability than shuffled labels would."""
        if self.task.is_regression or self.kept is None or len(self.rows) < 2:
            return
        step = 1 + len(self.rows) // _SAMPLE
        outputs, truth = self.kept.outputs[::step], self.kept.truth[::step].astype(np.int64)
        mix = np.bincount(truth, minlength=outputs.shape[1]) / len(truth)
        centred = outputs - outputs.mean(axis=0)
        centred -= (centred @ mix)[:, None]
        lead, variance = centred[np.arange(len(truth)), truth].sum(), (centred**2 @ mix).sum()
        if lead < -_BACKWARDS * variance**0.5 - 1e-9:
            warn(
                "the model does worse than chance on the labelled rows. Is the risk that of the "
                "other class, or are the classes in another order than their columns?"
            )

    def labelled(self, calibration: Calibration, settings: Settings) -> Calibration:
        """Return the calibration with the run's levels, and what it should know of these rows."""
        classes, positive = self.task.classes, settings.positive
        labels = self.rows.counts.reshape(-1, self.task.groups).sum(axis=0)
        return replace(
            calibration,
            class_alpha=settings.own_levels(self.task),
            positive=positive and classes[class_position(positive, classes, "positive")],
            rules_in=settings.specificity is not None,
            reading=self.reading,
            fingerprint=self.fingerprint if calibration.stays_at_site else (),
            label_counts=tuple(labels.tolist()) if calibration.stays_at_site else (),
        )

    def check(self, query: Query) -> None:
        if not isinstance(query, ScoreQuery | PredictionQuery):
            raise RefusalError(f"this site does not serve {query.kind} queries")
        if query.task != self.task:
            raise RefusalError("the query's classes, score or ranges differ from this site's")
        if query.rows_of:
            raise RefusalError("the query is about one period, and this site names no time column")

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        if isinstance(query, PredictionQuery) and self.kept is not None:
            return query.total(self.kept)
        assert isinstance(query, ScoreQuery)
        return query.total(self.rows, site, so_far)


def _as_counts(task: Task, given: Any) -> Floats:
    if hasattr(given, "keys"):  # a dict, or a pandas series indexed by class
        names = [str(name) for name in dict(given)]
        values = as_vector(list(dict(given).values()), "label_counts")
        counts = np.zeros(task.groups)
        np.add.at(counts, label_positions(names, task.group_names, rows=len(names)), values)
    else:
        counts = as_vector(given, "label_counts", rows=task.groups)
    if (counts < 0).any() or (counts != np.round(counts)).any():
        raise InputError("label_counts must be whole numbers of cases, not shares")
    return counts
