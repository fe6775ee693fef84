"""Reading the rows that a site's config offers."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ...common.conformal.inputs import ClassPositions
from ...common.conformal.task import SCORE_KINDS
from ...common.errors import InputError
from ...common.tables import ReadOptions, Table, cases_from, read_table, settle
from ...common.tables.cases import rows_of_site
from ...common.tables.mixes import label_counts_from
from ..jobs.calibrate.dataset import ScoreDataset
from .config import CalibrateOffer

__all__ = ["own_table", "score_dataset"]

_ARRAYS = {"outputs", "truth", "persons", "label_counts", "unlabelled"}


def own_table(path: Path, site: str, options: ReadOptions) -> Table:
    """Nothing is guessed from the rows, or one row could change how all the others are read."""
    table = read_table(path, options if options.format else settle(path, options), guess=False)
    return rows_of_site(table, site, options) if options.site or table.find("site") else table


def score_dataset(offer: CalibrateOffer, site: str) -> ScoreDataset:
    """Return the checked rows. `data` is a table, or NumPy arrays in a .npz file."""
    task, options = offer.task, offer.reading
    classes = task.classes or None
    if offer.data.suffix == ".npz":
        given = _arrays(offer.data, len(task.classes))
    else:
        table = own_table(offer.data, site, options)
        cases = cases_from(table, options, kind=SCORE_KINDS[task.score], classes=classes)
        given = {"outputs": cases.outputs, "truth": cases.named_truth, "persons": cases.persons}
    if options.person and given.get("persons") is None:
        raise InputError(f"{offer.data} has no array called persons")
    plain = replace(options.for_another_file(), person=None)
    if offer.label_counts:
        table = own_table(offer.label_counts, site, plain)
        given["label_counts"] = label_counts_from(table, plain, task.classes)
    if offer.unlabelled:
        table = own_table(offer.unlabelled, site, plain)
        given["unlabelled"] = cases_from(table, plain, classes=classes, need_truth=False).outputs
    try:
        return ScoreDataset.from_outputs(task, **given)
    except InputError as error:
        raise InputError(f"{offer.data}: {error}") from None


def _arrays(path: Path, classes: int) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
    except (ValueError, TypeError, EOFError, BadZipFile):
        raise InputError(f"{path} is not a .npz file of plain arrays") from None
    if not {"outputs", "truth"} <= arrays.keys() <= _ARRAYS:
        raise InputError(
            f"{path} needs the arrays outputs and truth, and may hold {sorted(_ARRAYS)}"
        )
    truth = arrays["truth"]
    if classes and truth.dtype.kind in "iu":
        if ((truth < 0) | (truth >= classes)).any():
            raise InputError(f"{path}: whole-number labels are positions, from 0 to {classes - 1}")
        arrays["truth"] = ClassPositions.of(truth)
    return arrays
