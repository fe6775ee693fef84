"""From what a user names (files, arrays or a built-in scenario) to a source of sites."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.conformal.rows import as_case_groups, as_truth
from ...common.conformal.scores import as_outputs
from ...common.conformal.task import SCORE_KINDS
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.tables import ReadOptions
from ...common.validation import check_choice
from ..files import read_sites
from ..sites import SiteData, as_sites, at_site, infer_task
from .draws import Sample, Source
from .population import Population
from .synthetic import SyntheticClassification, SyntheticRegression

__all__ = ["SCENARIOS", "Data", "source_of"]

SCENARIOS = ("classification", "regression", "portal")

Data = PathLike | Iterable[PathLike] | Mapping[str, SiteData | tuple[ArrayLike, ArrayLike]]


def source_of(
    data: Data | None,
    scenario: str | None,
    *,
    scores: Sequence[str] | None = None,
    classes: Sequence[Any] | None = None,
    reading: ReadOptions | None = None,
    features: bool = False,
) -> Source:
    """Return the user's data, with the model outputs that `scores` need, or else a scenario.

    With `features`, files' other columns are read too.
    """
    scores = [check_choice(score, "score", SCORE_KINDS) for score in scores or ()]
    if data is None:
        return _scenario(check_choice(scenario or SCENARIOS[0], "scenario", SCENARIOS))
    if scenario is not None:
        raise InputError("give data or a scenario, not both")
    one_of_each_kind = list({SCORE_KINDS[score]: score for score in scores}.values())
    if "probabilities" in map(SCORE_KINDS.get, scores) and len(one_of_each_kind) > 1:
        raise InputError("one sweep cannot mix the scores of classification and of regression")
    if isinstance(data, Mapping):
        by_score = dict.fromkeys(one_of_each_kind or ["lac"], as_sites(data))
        return _population("arrays", by_score, classes)
    paths = [data] if isinstance(data, str | os.PathLike) else list(data)
    return _from_files(paths, one_of_each_kind, reading or ReadOptions(), features)


def _from_files(
    paths: Sequence[PathLike], scores: Sequence[str], reading: ReadOptions, features: bool
) -> Population:
    columns: dict[str, Any] = {}
    by_score, classes = {}, None
    if features:
        from .features import read_features

        columns, predicted = read_features(paths, reading)
        if predicted:
            by_score["absolute"] = predicted
    for score in () if by_score else scores or (None,):
        sites, described = read_sites(paths, reading, score=score)
        by_score[described["score"]], classes = sites, described["classes"]
    names = Path(paths[0]).name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    return _population(names, by_score, classes, **columns)


def _scenario(name: str) -> Source:
    if name == "classification":
        return SyntheticClassification()
    if name == "regression":
        return SyntheticRegression()
    from ..demo import demo_sites

    demo = demo_sites()
    sites = {
        site: SiteData(*map(np.concatenate, zip(rows, demo.held_out[site], strict=True)))
        for site, rows in demo.calibration.items()
    }
    return _population("the Portal Project's rodents", {"lac": sites}, demo.classes)


def _population(
    origin: str,
    by_score: Mapping[str, Mapping[str, SiteData]],
    classes: Sequence[Any] | None,
    **features: Any,
) -> Population:
    """Check every row now, so that no run fails on one."""
    outputs = {}
    for score, sites in by_score.items():
        task, _ = infer_task(
            sites, score=score, classes=classes, score_range=None, target_edges=None
        )
        checked, truth = [], {}
        for name, site in sites.items():
            with at_site(name):
                checked.append(as_outputs(task, site.outputs))
                truth[name] = as_truth(task, site.truth, rows=len(checked[-1]))
        outputs[SCORE_KINDS[score]] = np.concatenate(checked)
    sizes = {name: len(values) for name, values in truth.items()}
    persons = _persons(sites, sizes)
    if task.case_groups:
        kinds = [as_case_groups(task, site.groups, rows=sizes[n]) for n, site in sites.items()]
        features["groups"] = np.array(task.case_groups)[np.concatenate(kinds)]
    rows = Sample(outputs, np.concatenate(list(truth.values())), persons=persons, **features)
    description = f"{origin} ({len(rows):,} rows)"
    return Population(description, rows, sizes, task.classes or None)


def _persons(sites: Mapping[str, SiteData], sizes: Mapping[str, int]) -> np.ndarray | None:
    """Return a code for each row's person, distinct within its site."""
    if all(site.persons is None for site in sites.values()):
        return None
    codes = []
    for name, site in sites.items():
        persons = np.arange(sizes[name]) if site.persons is None else np.asarray(site.persons)
        if persons.shape != (sizes[name],):
            raise InputError(f"site {name!r}: persons must name one person for each row")
        codes.append(np.unique(persons.astype(str), return_inverse=True)[1])
    return np.concatenate(codes)
