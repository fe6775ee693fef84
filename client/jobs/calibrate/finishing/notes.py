"""What a finished calibration tells its owner, besides its thresholds."""

import numpy as np

from .....common.conformal.task import Task
from .....common.messages.outcome import Outcome, Quantiles, ScoreTable
from ....calibration import Calibration

__all__ = ["infinite_because", "notes_on"]

_OWN_ROWS = "It uses this site's exact rows, which no ε covers: keep this file at the site."
_SHIFTED = (
    "The shift check fired: given the label, this site's scores differ from the other sites'. "
    "The threshold leans on this site's own rows; own_weight says how far."
)
_INFINITE = "Some sets or intervals are trivial, as a threshold is infinite: "
_FEW_ROWS = "too few rows for a finite threshold"


def notes_on(calibration: Calibration, outcome: Outcome, site: str) -> tuple[str, ...]:
    """Return the calibration's notes, with those that follow from its thresholds."""
    notes = [_OWN_ROWS] * calibration.stays_at_site + list(calibration.notes)
    if calibration.shift_check is not None and calibration.shift_check.fired:
        notes.append(_SHIFTED)
    task = outcome.task
    if calibration.threshold == np.inf:
        notes.append(f"{_INFINITE}{_cause(outcome, site)}.")
    elif outcome.release and task.is_regression and calibration.threshold > task.bounds[1]:
        notes.append(f"The threshold rests on this site's own rows, with {_past_range(task)}.")
    return tuple(notes)


def infinite_because(calibration: Calibration) -> str:
    """Return the cause that the notes give for an infinite threshold."""
    causes = [note[len(_INFINITE) : -1] for note in calibration.notes if note.startswith(_INFINITE)]
    return causes[0] if causes else _FEW_ROWS


def _cause(outcome: Outcome, site: str) -> str:
    task, release, alpha = outcome.task, outcome.release, outcome.settings.alpha
    if isinstance(release, Quantiles) and site in release.sites:
        if max(release.sites[site].weights) > alpha:  # the case to be predicted outweighs the tail
            return _FEW_ROWS
        if task.is_regression:
            return f"{_past_range(task)}, or too much noise to tell"
        return "too many scores at the largest value, or too much noise to tell"
    if isinstance(release, ScoreTable) and task.is_regression:
        counts = np.sum(release.counts, axis=0)
        at_top = np.ptp(task.to_axis([release.edges[-1], task.bounds[1]])) < 1e-3
        if at_top and counts[-1] > alpha * counts.sum() > 1:
            return f"{_past_range(task)}, and too few rows of its own"
    return _FEW_ROWS


def _past_range(task: Task) -> str:
    return "the quantile beyond score_range ({:g} to {:g})".format(*task.bounds)
