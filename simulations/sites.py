"""From the arrays that a user gives `simulate`, to a public task and each site's datasets."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..client.jobs.calibrate.dataset import ScoreDataset
from ..common.conformal.categories import sorted_classes
from ..common.conformal.inputs import extra_columns
from ..common.conformal.rows import as_truth, require_persons
from ..common.conformal.scores import as_outputs
from ..common.conformal.task import REGRESSION_SCORES, Task
from ..common.errors import InputError
from ..common.jobs.calibrate import CalibrateJob
from ..common.limits import MAX_NAME_LENGTH, MAX_SITES
from ..common.validation import as_floats, as_matrix, as_vector
from .trial.folders import TrialSite

__all__ = ["CalibrationPlan", "SiteData", "as_sites", "at_site", "datasets_of", "infer_task"]

_TARGET_BINS = 10


@dataclass(frozen=True)
class SiteData:
    """One site's rows. A pair (outputs, truth) serves where nothing more is needed.

    `outputs` are class probabilities, predictions, or lower and upper predictions, and `truth`
    the labels or targets. `persons` names each row's person. `label_counts` (of other cases, such
    as the training rows) and `unlabelled` (the model's probabilities on more cases) sharpen the
    site's label mix; they never leave the site.
    """

    outputs: ArrayLike
    truth: ArrayLike
    persons: ArrayLike | None = None
    label_counts: ArrayLike | Mapping[Any, float] | None = None
    unlabelled: ArrayLike | None = None


def as_sites(sites: Mapping[str, SiteData | tuple[ArrayLike, ArrayLike]]) -> dict[str, SiteData]:
    """Return the sites in order of name, so that the order given changes no result."""
    if not isinstance(sites, Mapping) or not 1 <= len(sites) <= MAX_SITES:
        raise InputError(f"sites must map 1 to {MAX_SITES:,} names to (outputs, truth) pairs")
    checked = {}
    for name, data in sites.items():
        if not isinstance(name, str) or not 1 <= len(name) <= MAX_NAME_LENGTH:
            raise InputError(
                f"a site's name must be text of 1 to {MAX_NAME_LENGTH} characters, not {name!r:.80}"
            )
        if not isinstance(data, SiteData) and not (
            isinstance(data, tuple | list) and len(data) == 2
        ):
            raise InputError(f"site {name!r} must be a pair (outputs, truth), or a SiteData")
        checked[name] = data if isinstance(data, SiteData) else SiteData(*data)
    return dict(sorted(checked.items()))


def infer_task(
    sites: Mapping[str, SiteData],
    *,
    score: str,
    classes: Sequence[Any] | None,
    score_range: Sequence[float] | None = None,
    target_edges: Sequence[float] | None = None,
    **fields: Any,
) -> tuple[Task, list[str]]:
    """Return the task, and the names of the public settings that had to be read off the rows."""
    inferred = []
    if score not in REGRESSION_SCORES:
        if classes is None:
            classes = _classes_of(next(iter(sites.values())))
    elif score_range is None or target_edges is None:
        targets, largest = [], 0.0
        for name, site in sites.items():
            with at_site(name):
                outputs = as_matrix(site.outputs, "predictions")
                targets.append(as_vector(site.truth, "targets", rows=len(outputs)))
            largest = max(largest, np.abs(outputs - targets[-1][:, None]).max(initial=0))
        if score_range is None:
            reach = 2 * largest or 1.0
            score_range = (-reach if score == "cqr" else 0.0, reach)
            inferred.append("score_range")
        if target_edges is None:
            pooled, levels = np.concatenate(targets), np.arange(1, _TARGET_BINS) / _TARGET_BINS
            target_edges = np.unique(np.quantile(pooled, levels)).tolist() if len(pooled) else []
            inferred.append("target_edges")
    task = Task.checked(
        score=score,
        classes=() if classes is None else [str(name) for name in classes],
        score_range=None if score_range is None else list(score_range),
        target_edges=() if target_edges is None else list(target_edges),
        **fields,
    )
    return task, inferred


def _classes_of(site: SiteData) -> Sequence[Any]:
    outputs: Any = site.outputs
    if columns := [c for c in getattr(outputs, "columns", ()) if str(c).startswith("p_")]:
        names, labels = [c[2:] for c in columns], set(map(str, np.ravel(site.truth)))
        extra = extra_columns(as_floats(outputs[columns], "probabilities"), names, labels)
        return sorted_classes(name for at, name in enumerate(names) if at not in extra)
    shape = as_floats(outputs, "probabilities").shape
    return range(max(shape[1], 2) if len(shape) == 2 else 2)  # a bad shape is reported later


def datasets_of(
    sites: Mapping[str, SiteData], task: Task, rng: np.random.Generator
) -> dict[str, ScoreDataset]:
    """Check and score every site's rows. An error names the site."""
    datasets = {}
    for name, site in sites.items():
        with at_site(name):
            require_persons(task.rows_per_person, site.persons, "SiteData.persons")
            datasets[name] = ScoreDataset.from_outputs(task, **vars(site), rng=rng)
    return datasets


@dataclass(frozen=True)
class CalibrationPlan:
    job: CalibrateJob
    given: Mapping[str, SiteData]
    scored: Mapping[str, ScoreDataset]

    def datasets(self, rng: np.random.Generator | None) -> Mapping[str, ScoreDataset]:
        return self.scored

    def trial_sites(self) -> dict[str, TrialSite]:
        offer = {"data": "rows.npz", "task": self.job.task.model_dump(exclude_defaults=True)}
        return {
            n: TrialSite({self.job.name: offer}, {"rows.npz": self._npz(n)}) for n in self.given
        }

    def _npz(self, site: str) -> bytes:
        task, rows, scored = self.job.task, self.given[site], self.scored[site]
        outputs = as_outputs(task, rows.outputs)
        arrays: dict[str, Any] = {
            "outputs": outputs,
            "truth": as_truth(task, rows.truth, rows=len(outputs)),
            "label_counts": scored.label_counts,
            "unlabelled": scored.unlabelled,
        }
        if rows.persons is not None:
            persons = np.asarray(rows.persons)
            arrays["persons"] = persons.astype(str) if persons.dtype.kind == "O" else persons
        file = io.BytesIO()
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
        return file.getvalue()


@contextmanager
def at_site(name: str) -> Iterator[None]:
    """Name the site in any error about its input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"site {name!r}: {error}") from None
