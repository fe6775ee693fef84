"""Calibrating a site that took no part in a run, from the run's published report."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common.conformal.task import SCORE_KINDS, Task
from ..common.errors import InputError, warn
from ..common.files.atomic import PathLike
from ..common.files.documents import open_document
from ..common.messages.outcome import Outcome
from ..common.tables import ReadOptions, Table, cases_from, read_table
from ..common.tables.cases import rows_of_site
from ..common.tables.mixes import label_counts_from
from ..common.tables.names import listed, shown
from ..common.tables.roles import find_role
from .calibration import Calibration
from .jobs.calibrate.dataset import ScoreDataset
from .jobs.calibrate.finishing.finish import finish

__all__ = ["join", "published_outcome"]

_NO_ROWS = (
    "This site gave no labelled rows, so it has no floor, and nothing has checked that its cases "
    "are like the others'."
)


def published_outcome(path: PathLike) -> tuple[Outcome, dict[str, Any]]:
    """Return what the run sent its sites, as far as a newcomer can use it, and the report."""
    with open_document(path, "report") as report:
        release = report.get("release") or (
            "table" in report and report["table"] | {"kind": "table"}
        )
        outcome = Outcome.checked(
            task=report["task"], settings=report["settings"], release=release or None
        )
    if outcome.release is None and not outcome.settings.adapt:
        raise InputError(
            f"{path} holds nothing that another site can use; the methods auto and histogram "
            "publish a table, with two or more sites"
        )
    return outcome, report


def join(
    report: PathLike,
    rows: PathLike | None,
    *,
    label_counts: PathLike | None,
    site: str | None,
    reading: ReadOptions,
) -> Calibration:
    """Finish as a participant would. Nothing is sent, so it costs no budget."""
    outcome, published = published_outcome(report)
    task, reading = outcome.task, reading.filled({"positive": outcome.settings.positive})
    if rows is None and (outcome.settings.adapt or task.is_regression):
        raise InputError("this run leaves the level to each site, so give a FILE of labelled rows")
    if rows is None and label_counts is None and not outcome.settings.class_conditional:
        raise InputError(
            "the threshold depends on the site's label mix: give a FILE or --label-counts"
        )
    given: dict[str, Any] = _nobody(task)
    if rows is not None:
        table, site = _own(read_table(rows, reading), site, reading)
        kind, classes = SCORE_KINDS[task.score], task.classes or None
        cases = cases_from(table, reading, kind=kind, classes=classes, groups=task.case_groups)
        given = {"outputs": cases.outputs, "truth": cases.named_truth}
        given |= {"groups": cases.groups, "persons": cases.persons}
    if label_counts is not None:
        if task.is_regression:
            raise InputError("--label-counts applies to classification only")
        plain = reading.for_another_file()
        table, site = _own(read_table(label_counts, plain), site, plain)
        given["label_counts"] = label_counts_from(table, plain, task.classes)
    dataset = replace(ScoreDataset.from_outputs(task, **given), reading=reading.remembered())
    # Under a participant's name, these rows would be taken out of sums that never held them.
    calibration = finish(outcome, "", dataset)
    if site in published.get("participants", ()):
        warn(f"a site called {shown(str(site))} took part; any rows that it used then count twice")
    spent = {"epsilon": 0.0, "epsilon_if_all_collude": 0.0, "delta": outcome.settings.delta}
    notes = (*calibration.notes, *[_NO_ROWS] * (not len(dataset.rows)))
    calibration = replace(calibration, site=site or "", notes=notes)
    return calibration.with_privacy(spent, simulated_noise=bool(published.get("simulated_noise")))


def _nobody(task: Task) -> dict[str, Any]:
    none = np.empty(0, dtype=np.int64)
    groups = none if task.case_groups else None
    return {"outputs": np.empty((0, len(task.classes))), "truth": none, "groups": groups}


def _own(table: Table, site: str | None, reading: ReadOptions) -> tuple[Table, str | None]:
    """Return one site's rows, and its name if that is known."""
    if (column := find_role(table, reading, "site")) is None:
        return table, site
    names = table.categories(column)[1]
    if site is None and len(names) > 1:
        raise InputError(f"{table.path} holds the sites {listed(names)}; pick one with --site")
    return rows_of_site(table, site or names[0], reading), site or names[0]
