"""The forms in which `simulate` takes rows: pairs, one long table, or features with a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..client.calibration import Calibration
from ..common.conformal.estimators import classes_of_estimator, outputs_of
from ..common.conformal.inputs import is_one_column
from ..common.conformal.task import REGRESSION_SCORES
from ..common.errors import InputError
from ..common.tables import ReadOptions
from ..common.tables.frames import as_table
from .files import read_held_out, read_sites
from .sites import SiteData, as_sites, at_site, from_lone_risks

__all__ = ["Prepared", "as_options", "held_out_of_frame", "is_frame", "prepared"]


@dataclass(frozen=True)
class Prepared:
    """Each site's model outputs, and what their form told of the task."""

    sites: dict[str, SiteData]
    score: str
    classes: Sequence[Any] | None
    reading: dict[str, Any]  # what a calibration needs to read later rows of that form
    inferred: list[str]  # the public settings that were read off the rows


def is_frame(rows: Any) -> bool:
    return hasattr(rows, "columns")


def prepared(
    given: Any,
    *,
    score: str | None,
    classes: Sequence[Any] | None,
    positive: Any,
    groups: Sequence[Any] | None,
    estimator: Any,
    reading: ReadOptions | Mapping[str, Any] | None,
) -> Prepared:
    options, declared = as_options(reading, positive), classes is not None
    if is_frame(given):
        if estimator is not None:
            raise InputError("with an estimator, sites must map each name to a pair (X, y)")
        given, described = read_sites(
            [as_table(given)], options, score=score, classes=classes, groups=groups
        )
        score, classes, options = described["score"], described["classes"], described["reading"]
    sites, remembered = as_sites(given), options.remembered()
    if estimator is not None:
        known = classes_of_estimator(estimator)
        if classes is not None and tuple(map(str, classes)) != known:
            raise InputError("an estimator brings its own classes, so leave classes= out")
        score, classes, declared = score or ("lac" if known else "absolute"), known, True
        sites = {name: _predicted(name, site, estimator) for name, site in sites.items()}
    score = score or "lac"
    lone = score not in REGRESSION_SCORES and any(is_one_column(s.outputs) for s in sites.values())
    if lone and positive is not None:
        sites, classes = from_lone_risks(sites, positive, classes)
    elif options.risk is None:
        remembered.pop("positive", None)
    inferred = ["classes"] if classes is not None and not declared else []
    return Prepared(sites, score, classes, remembered, inferred)


def held_out_of_frame(frame: Any, sites: Mapping[str, Calibration]) -> dict[str, SiteData]:
    first = next(iter(sites.values()))
    task, options = first.task, ReadOptions().filled(first.reading)
    described: dict[str, Any] = {"classes": task.classes or None, "groups": task.case_groups}
    return read_held_out(as_table(frame), sites, options, score=task.score, **described)


def as_options(reading: ReadOptions | Mapping[str, Any] | None, positive: Any) -> ReadOptions:
    named = {} if positive is None else {"positive": str(positive)}
    if isinstance(reading, ReadOptions):
        return reading.filled(named)
    return ReadOptions().filled({**named, **(reading or {})})


def _predicted(name: str, site: SiteData, estimator: Any) -> SiteData:
    with at_site(name):
        more = None if site.unlabelled is None else outputs_of(estimator, site.unlabelled)
        return replace(site, outputs=outputs_of(estimator, site.outputs), unlabelled=more)
