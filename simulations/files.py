"""From the sites' files to the arguments of `simulate`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.conformal.task import SCORE_KINDS
from ..common.errors import InputError
from ..common.files.atomic import PathLike
from ..common.tables import Cases, ReadOptions, Table, cases_from, read_site_cases, read_site_tables
from ..common.tables.mixes import label_counts_from
from ..common.validation import check_choice
from .sites import SiteData

__all__ = ["read_held_out", "read_sites"]


def read_sites(
    paths: Iterable[PathLike | Table],
    options: ReadOptions | None = None,
    *,
    score: str | None = None,
    classes: Sequence[Any] | None = None,
    groups: Sequence[Any] | None = None,
    label_counts: PathLike | None = None,
    unlabelled: PathLike | None = None,
) -> tuple[dict[str, SiteData], dict[str, Any]]:
    """Return the sites, and the `score`, `classes`, `groups` and `reading` that go with them.

    A site that only `label_counts` or `unlabelled` names joins with no labelled rows.
    """
    options = options or ReadOptions()
    kind = None if score is None else SCORE_KINDS[check_choice(score, "score", SCORE_KINDS)]
    declared = [] if groups is None else [str(name) for name in groups]
    if declared and not options.group:
        raise InputError("--groups needs --group-column")
    names = None if classes is None else [str(name) for name in classes]
    cases = read_site_cases(paths, options, kind=kind, classes=names, groups=declared)
    first = next(iter(cases.values()))
    classes = first.classes
    score = score or next(name for name, kind in SCORE_KINDS.items() if kind == first.kind)
    sites = {name: _site_data(rows) for name, rows in cases.items()}
    if label_counts is not None or unlabelled is not None:
        if classes is None:
            raise InputError("--label-counts and --unlabelled apply to classification only")
        plain = replace(options, person=None, sheet=None)
        nobody = SiteData(np.empty((0, len(classes))), np.empty(0, dtype=np.int64))
        for name, table in _tables(label_counts, plain).items():
            counts = label_counts_from(table, plain, classes)
            sites[name] = replace(sites.get(name, nobody), label_counts=counts)
        for name, table in _tables(unlabelled, plain).items():
            outputs = cases_from(table, plain, classes=classes, need_truth=False).outputs
            sites[name] = replace(sites.get(name, nobody), unlabelled=outputs)
    return sites, {
        "score": score,
        "classes": classes,
        "groups": first.group_names,
        "reading": first.reading,
    }


def read_held_out(
    path: PathLike | Table,
    sites: Collection[str],
    options: ReadOptions,
    *,
    score: str,
    classes: Sequence[str] | None,
    groups: Sequence[str] = (),
    **_: Any,
) -> dict[str, SiteData]:
    """Return the labelled rows on which to evaluate sites, as `read_sites` described them."""
    plain, kind = replace(options, person=None), SCORE_KINDS[score]
    cases = read_site_cases([path], plain, kind=kind, classes=classes, groups=groups)
    if strangers := sorted(set(cases) - set(sites)):
        source = path.path if isinstance(path, Table) else path
        raise InputError(f"{source} holds the site {strangers[0]!r}, which has no calibration rows")
    return {name: _site_data(rows) for name, rows in cases.items()}


def _site_data(cases: Cases) -> SiteData:
    groups = None if cases.groups is None else np.array(cases.group_names)[cases.groups]
    return SiteData(cases.outputs, cases.named_truth, cases.persons, groups=groups)


def _tables(path: PathLike | None, options: ReadOptions) -> Mapping[str, Any]:
    return {} if path is None else read_site_tables([path], options)
