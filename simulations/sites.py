"""From the arrays that a user gives `simulate`, to a public task and each site's datasets."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..client.jobs.calibrate.dataset import ScoreDataset
from ..common.conformal.categories import sorted_classes
from ..common.conformal.inputs import (
    as_labels,
    as_probabilities,
    extra_columns,
    from_risks,
    is_one_column,
)
from ..common.conformal.rows import as_case_groups, as_truth, require_persons
from ..common.conformal.scores import as_outputs
from ..common.conformal.task import REGRESSION_SCORES, Task
from ..common.errors import InputError
from ..common.jobs.calibrate import CalibrateJob
from ..common.limits import MAX_NAME_LENGTH, MAX_SITES
from ..common.tables.classes import two_classes
from ..common.tables.spellings import distinct_values
from ..common.validation import as_floats, as_matrix, as_vector
from .runtimes.folders import TrialSite

__all__ = [
    "CalibrationPlan",
    "SiteData",
    "as_sites",
    "as_training_mix",
    "at_site",
    "datasets_of",
    "from_lone_risks",
    "in_one_column_order",
    "infer_task",
]

_TARGET_BINS = 10


@dataclass(frozen=True, repr=False)
class SiteData:
    """One site's rows. A pair (outputs, truth) serves where nothing more is needed.

    Parameters
    ----------
    outputs : array-like
        Class probabilities, the risks of one class, predictions, or lower and upper predictions.
    truth : array-like of shape (rows,)
        Labels or targets.
    persons : array-like of shape (rows,), optional
        Whose each row is, so that privacy covers people.
    label_counts : array-like or mapping, optional
        The labels of other cases, such as the training rows. They never leave the site.
    unlabelled : array-like, optional
        The model's probabilities on more cases. Like `label_counts`, they sharpen the label mix.
    groups : array-like of shape (rows,), optional
        Each row's group, such as its sex, for coverage within each group.

    Examples
    --------
    >>> SiteData([0.9, 0.2], ["died", "lived"], groups=["F", "M"])
    SiteData(rows=2)
    """

    outputs: ArrayLike
    truth: ArrayLike
    persons: ArrayLike | None = None
    label_counts: ArrayLike | Mapping[Any, float] | None = None
    unlabelled: ArrayLike | None = None
    groups: ArrayLike | None = None

    def __repr__(self) -> str:
        return f"SiteData(rows={len(as_labels(self.truth))})"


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


def as_training_mix(given: Any) -> Any:
    """Return a mix in a form that `Task` takes. A pandas series goes by its index."""
    if given is None or isinstance(given, str):
        return given or ()
    if hasattr(given, "keys"):
        return {str(name): share for name, share in dict(given).items()}
    return as_vector(given, "training_mix").tolist()


def infer_task(
    sites: Mapping[str, SiteData],
    *,
    score: str,
    classes: Sequence[Any] | None,
    score_range: Sequence[float] | None = None,
    target_edges: Sequence[float] | None = None,
    groups: Sequence[Any] | None = None,
    **fields: Any,
) -> tuple[Task, list[str]]:
    """Return the task, and the names of the public settings that had to be read off the rows."""
    inferred = []
    if (groups is None or not len(groups)) and (
        given := [s.groups for s in sites.values() if s.groups is not None]
    ):
        groups = _values_in(given)
        inferred.append("groups")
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
        case_groups=() if groups is None else [str(name) for name in groups],
        **fields,
    )
    return task, inferred


def from_lone_risks(
    sites: Mapping[str, SiteData], positive: Any, classes: Sequence[Any] | None
) -> tuple[dict[str, SiteData], Sequence[Any]]:
    """Give each site that has only the risks of `positive` a column for both classes."""
    if classes is None:
        classes = two_classes(str(positive), _values_in([site.truth for site in sites.values()]))
    names, both = [str(name) for name in classes], {}

    def widened(risks: Any) -> Any:
        lone = risks is not None and is_one_column(risks)
        return from_risks(as_vector(risks, "risks"), str(positive), names) if lone else risks

    for name, site in sites.items():
        with at_site(name):
            both[name] = replace(
                site, outputs=widened(site.outputs), unlabelled=widened(site.unlabelled)
            )
    return both, classes


def in_one_column_order(
    sites: Mapping[str, SiteData], task: Task
) -> tuple[dict[str, SiteData], tuple[str, ...]]:
    """Where classes are positions and frames name their columns, go by the first site's order."""
    named = (getattr(site.outputs, "columns", ()) for site in sites.values())
    columns = tuple(next((c for c in named if len(c) and all(isinstance(n, str) for n in c)), ()))
    positional = task.classes == tuple(map(str, range(len(columns))))
    if not columns or not positional or any(name.startswith("p_") for name in columns):
        return dict(sites), ()
    if set(columns) == set(task.classes):
        return dict(sites), ()
    ordered = {}
    for name, site in sites.items():
        with at_site(name):
            more = None if site.unlabelled is None else as_probabilities(site.unlabelled, columns)
            outputs = as_probabilities(site.outputs, columns)
        ordered[name] = replace(site, outputs=outputs, unlabelled=more)
    return ordered, columns


def _values_in(columns: Sequence[ArrayLike]) -> Sequence[str]:
    texts = {text for column in columns for text in np.unique(as_labels(column).astype(str))}
    return distinct_values(sorted(map(str, texts)))


def _classes_of(site: SiteData) -> Sequence[Any]:
    outputs: Any = site.outputs
    if columns := [c for c in getattr(outputs, "columns", ()) if str(c).startswith("p_")]:
        names, labels = [c[2:] for c in columns], set(map(str, as_labels(site.truth).ravel()))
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
            datasets[name].warn_if_backwards()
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
        if task.case_groups:
            kinds = as_case_groups(task, rows.groups, rows=len(outputs))
            arrays["groups"] = np.array(task.case_groups)[kinds]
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
