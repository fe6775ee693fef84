"""What a finished calibration tells its owner, besides its thresholds."""

import math

import numpy as np

from .....common.conformal.task import Task
from .....common.messages.outcome import Outcome, Quantiles, ScoreTable
from .....common.queries.counts import edges_by_cell
from ....calibration import Calibration
from ..dataset import ScoreDataset
from .bounds import rows_needed

__all__ = ["infinite_because", "notes_on", "statement_of"]

_OWN_ROWS = "It uses this site's exact rows, which no ε covers: keep this file at the site."
_SHIFTED = (
    "The shift check fired: given the label, this site's scores differ from the other sites'. "
    "The threshold leans on this site's own rows; own_weight says how far."
)
_INFINITE = "Some sets or intervals are trivial, as a threshold is infinite: "
_FEW_ROWS = "too few rows for a finite threshold"
_MOST_NAMED = 6  # strata in one sentence


def statement_of(calibration: Calibration, outcome: Outcome) -> str:
    """Return the guarantee in words, with the floor."""
    certain = f"then with probability {1 - outcome.settings.beta:g} or more, coverage is at least"
    if calibration.guarantee == "exact":
        claim = "If the site's cases are exchangeable, mean coverage is at least"
    elif calibration.guarantee == "approximate":
        claim = "If sites differ in their label mix only, coverage is near"
    elif isinstance(outcome.release, ScoreTable):
        claim = (
            f"If cases are independent draws and sites differ in their label mix only, {certain}"
        )
    else:
        claim = f"If the site's cases are independent draws, {certain}"
    scope = ", for each class" * outcome.settings.class_conditional
    scope += ", within each group" * bool(calibration.groups)
    scope += ", all at once" * bool(scope and calibration.guarantee == "high-probability")
    if calibration.floors is None:
        return f"{claim} 1 − α{scope}."
    # Rounded down, since it is a promise.
    floors = np.floor(1000 * np.ravel(calibration.floor) + 1e-9) / 1000
    names = _stratum_names(calibration)
    listed = [f"{floors[at]:.1%}{names[at]}" for at in floors.argsort(kind="stable")]
    return (
        f"{claim} 1 − α{scope}. At the run's α, whatever the server and the other sites did, "
        f"mean coverage is at least {_some(listed)}."
    )


def notes_on(calibration: Calibration, outcome: Outcome, dataset: ScoreDataset) -> tuple[str, ...]:
    """Return the calibration's notes, with those that follow from its thresholds."""
    notes = [_OWN_ROWS] * calibration.stays_at_site + list(calibration.notes)
    if calibration.shift_check is not None and calibration.shift_check.fired:
        notes.append(_SHIFTED)
    task = outcome.task
    if calibration.threshold == np.inf:
        notes.append(f"{_INFINITE}{_cause(outcome, calibration.site)}.")
        if calibration.stays_at_site:
            notes.append(_cases_needed(calibration, outcome, dataset))
    elif outcome.release and task.is_regression and calibration.threshold > task.bounds[1]:
        notes.append(f"The threshold rests on this site's own rows, with {_past_range(task)}.")
    return tuple(notes)


def infinite_because(calibration: Calibration) -> str:
    """Return the cause that the notes give for an infinite threshold."""
    causes = [note[len(_INFINITE) : -1] for note in calibration.notes if note.startswith(_INFINITE)]
    return causes[0] if causes else _FEW_ROWS


def _cases_needed(calibration: Calibration, outcome: Outcome, dataset: ScoreDataset) -> str:
    """Say how many of the site's own cases would give each infinite threshold a finite value."""
    settings, names = outcome.settings, _stratum_names(calibration)
    alphas = np.resize(settings.alphas_for(dataset.task), len(names))
    held, needs = dataset.rows.counts.reshape(len(names), -1).sum(axis=1), []
    for at in np.flatnonzero(calibration.thresholds == np.inf):
        needed = math.ceil(1 / alphas[at] - 1e-9) - 1
        if calibration.guarantee == "high-probability":
            alone = not isinstance(outcome.release, ScoreTable)
            needed = rows_needed(alphas[at], settings.beta / len(names), alone=alone)
        level = f"{100 * (1 - alphas[at]):g}%{names[at]}"
        needs.append(f"{needed:,} cases to certify {level} (it has {held[at]:,})")
    return f"This site would need {_some(needs)}."


def _stratum_names(calibration: Calibration) -> list[str]:
    by_class = calibration.table.shape[1] > max(len(calibration.groups), 1)
    classes = [f" for {name!r}" for name in calibration.classes] if by_class else [""]
    groups = [f" in {name!r}" for name in calibration.groups] or [""]
    return [label + group for group in groups for label in classes]


def _some(phrases: list[str]) -> str:
    more = len(phrases) - _MOST_NAMED
    return ", ".join(phrases[:_MOST_NAMED]) + f", and so on for {more:,} more" * (more > 0)


def _cause(outcome: Outcome, site: str) -> str:
    task, release, alpha = outcome.task, outcome.release, outcome.settings.alpha
    if isinstance(release, Quantiles) and site in release.sites:
        if max(release.sites[site].weights) > alpha:  # the case to be predicted outweighs the tail
            return _FEW_ROWS
        if task.is_regression:
            return f"{_past_range(task)}, or too much noise to tell"
        return "too many scores at the largest value, or too much noise to tell"
    if isinstance(release, ScoreTable) and task.is_regression:
        counts = np.reshape(release.counts, (-1, task.groups, len(release.counts[0]))).sum(axis=1)
        last = task.to_axis(edges_by_cell(task, release.edges)[:: task.groups, -1])
        bottom, top = task.to_axis(task.bounds)
        allowed = alpha * counts.sum(axis=1)
        if ((top - last < 1e-4 * (top - bottom)) & (counts[:, -1] > allowed) & (allowed > 1)).any():
            return f"{_past_range(task)}, and too few rows of its own"
    return _FEW_ROWS


def _past_range(task: Task) -> str:
    return "the quantile beyond score_range ({:g} to {:g})".format(*task.bounds)
