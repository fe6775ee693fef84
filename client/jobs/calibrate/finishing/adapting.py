"""Finishing an adapted run: the site's own score, and its level from the site's own rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .....common.conformal.descent import ROUNDS, ShapeDescent, tail_share
from .....common.conformal.mixes import nonnegative_counts
from .....common.conformal.rows import KeptRows, ScoredRows
from .....common.conformal.shapes import ErrorShape
from .....common.conformal.task import Task
from .....common.errors import ProtocolError
from .....common.messages.adapting import NO_MIX, LabelTotals, LearntShape, check_adapted
from .....common.messages.outcome import Outcome
from .....common.queries import UNIT, ShapeGradient
from .....common.validation import Floats, Ints
from ....calibration import Calibration
from ....calibration.reweighting import LabelWeights
from ..dataset import ScoreDataset
from .alone import alpha_levels, conformal_ranks, order_statistics
from .label_mix import label_mix
from .notes import notes_on

__all__ = ["adapted"]

_EXACT = "If the site's cases are exchangeable, mean coverage is at least 1 − α."
_EXACT_IF_SUMMED = (
    "If the site's cases are exchangeable and independent of other sites', and the server "
    "published the sum that it got, mean coverage is at least 1 − α."
)
_NEAR = (
    "If the site's cases are exchangeable, coverage is near 1 − α. It is not exact, as the rows "
    "that set the level also had a part in the federation's shape."
)
_ROUNDING = 1e-12  # added to a threshold, so that a case tied with it stays inside
_FEWEST_MISSES = 8  # expected among a group's rows, before half can be spared to fit a shape
_CHUNK = 2**22  # scores held at a time


class _Score(NamedTuple):
    adaptation: LabelWeights | ErrorShape
    rows: KeptRows  # those that may set its level
    guarantee: str
    statement: str
    notes: tuple[str, ...] = ()


def adapted(outcome: Outcome, site: str, dataset: ScoreDataset) -> Calibration:
    """Return the site's calibration, with a score of its own."""
    task, settings = dataset.task, outcome.settings
    release = None if settings.method == "local" or task.training_mix else outcome.release
    check_adapted(task, settings)
    assert dataset.kept is not None
    if not isinstance(release, LabelTotals | LearntShape | None):
        raise ProtocolError("the result is not that of an adapted run")
    if isinstance(release, LearntShape) or (release is None and task.is_regression):
        score = _shaped(release, site, dataset, dataset.kept, settings.alpha)
    else:
        score = _reweighted(release, site, dataset, dataset.kept)
    alphas, tables, floors = alpha_levels([settings.alpha]), [], []
    for kind in range(max(len(task.case_groups), 1)):
        rows = score.rows.take(score.rows.kinds == kind) if task.case_groups else score.rows
        count = len(rows.truth)
        ranks = conformal_ranks(count, tuple(alphas))
        tables.append(_thresholds(score.adaptation, rows, ranks))
        floors.append(np.broadcast_to(ranks[:, None] / (count + 1), tables[-1].shape))
    # A server that has heard from a site could fit the score to that site's rows, as far as ε lets.
    unheard = release is None or site not in release.sites
    calibration = Calibration(
        site=site,
        task=task,
        alpha=settings.alpha,
        alphas=alphas,
        table=np.hstack(tables),
        floors=np.hstack(floors) if unheard else None,
        adaptation=score.adaptation,
        method=settings.method,
        guarantee=score.guarantee,
        statement=score.statement + " This holds within each group." * bool(task.case_groups),
        stays_at_site=True,
        own_weight=1.0,
        notes=score.notes,
    )
    # A group's thresholds are all finite or all infinite, and it takes rows of any class.
    by_group = replace(calibration, table=np.hstack([table[:, :1] for table in tables]))
    notes = notes_on(by_group, outcome.model_copy(update={"release": None}), dataset)
    return dataset.labelled(replace(calibration, notes=notes), settings)


def _thresholds(adaptation: LabelWeights | ErrorShape, rows: KeptRows, ranks: Ints) -> Floats:
    """Return the scores at these ranks: (ranks, 1), or a column for each candidate label."""
    if isinstance(adaptation, ErrorShape):
        scores = np.sort(adaptation.reaches(rows.outputs[:, 0], rows.truth).max(axis=0))
        return order_statistics(scores, ranks)[:, None] * (1 + _ROUNDING)
    count, classes = rows.outputs.shape
    table, finite = np.full((len(ranks), classes), np.inf), ranks <= count
    step, labels = max(_CHUNK // max(count, 1), 1), rows.truth.astype(np.int64)
    for start in range(0, classes, step):
        candidates = slice(start, start + step)
        scores = np.sort(adaptation.rescored(rows.outputs, labels, candidates), axis=0)
        table[finite, candidates] = scores[ranks[finite] - 1] + _ROUNDING
    return table


def _reweighted(
    totals: LabelTotals | None, site: str, dataset: ScoreDataset, rows: KeptRows
) -> _Score:
    """The weights depend on these rows only through their label counts, as exactness needs."""
    task = dataset.task
    counts = np.bincount(rows.truth.astype(np.int64), minlength=task.groups).astype(np.float64)
    if task.training_mix:
        reference, own_part, statement = np.array(task.training_mix), 0.0, _EXACT
    elif totals is None:
        raise ProtocolError(NO_MIX)
    else:
        # Without the site's exact counts, the sum is the others' counts and noise: no own row.
        summed = site in totals.sites
        reference = nonnegative_counts(np.array(totals.counts) - summed * counts) + 1
        # The noisier they are, the nearer the mix is taken to be to the site's own, which adapts
        # nothing.
        own_part = 1 + task.groups * totals.sigma / (counts.sum() + 1)
        statement = _EXACT_IF_SUMMED if summed else _EXACT
    counts += _other_labels(dataset, reference)
    return _Score(LabelWeights.of(counts, reference, own_part), rows, "exact", statement)


def _other_labels(dataset: ScoreDataset, reference: Floats) -> Floats | float:
    """Return what the site knows of its mix from other cases, judged without these rows."""
    if dataset.label_counts is None and dataset.unlabelled is None:
        return 0.0
    nobody = ScoredRows(np.empty(0), np.empty(0, dtype=np.int64), dataset.task.groups)
    mix = label_mix(replace(dataset, rows=nobody), 1e9 * reference / reference.sum())
    return mix.rows * mix.shares


def _shaped(
    learnt: LearntShape | None, site: str, dataset: ScoreDataset, rows: KeptRows, alpha: float
) -> _Score:
    """Take the federation's shape, unless the site can fit a better one on half of its rows."""
    task, count, notes = dataset.task, len(rows.truth), []
    promise = ("approximate", _NEAR) if learnt and site in learnt.sites else ("exact", _EXACT)
    can_split = count * alpha >= _FEWEST_MISSES * max(len(task.case_groups), 1)
    if learnt and learnt.shape and (learnt.worth > count / 2 or not can_split):
        return _Score(learnt.shape, rows, *promise)
    if learnt:
        notes.append("The federation's shape is too noisy to help, so this site did not use it.")
        if site in learnt.sites:  # that choice rests on releases in which these rows had a part
            promise = "approximate", _NEAR.partition(" It is")[0]
    if not can_split:
        notes.append("There are too few rows to fit a shape, so the radius is constant.")
        constant = ErrorShape(knots=(0,), below=(1,), above=(1,))
        return _Score(constant, rows, *promise, tuple(notes))
    fitting = np.random.default_rng(0).permutation(count) < count // 2  # it looks at no row
    shape = _own_shape(task, rows.take(fitting), tail_share(alpha))
    return _Score(shape, rows.take(~fitting), *promise, tuple(notes))


def _own_shape(task: Task, rows: KeptRows, tail: float) -> ErrorShape:
    """Run the federation's descent on these rows alone, with no noise."""
    predictions = rows.outputs[:, 0]
    radius = np.quantile(np.abs(rows.truth - predictions), 1 - 2 * tail, method="higher")
    radius = float(np.clip(radius or task.bounds[1] - task.bounds[0], 1e-200, 1e200))
    descent = ShapeDescent(predictions, len(predictions), radius, tail)
    for _ in range(ROUNDS):
        descent.step(ShapeGradient(task=task, shape=descent.shape, tail=tail).total(rows) / UNIT)
    return descent.shape
