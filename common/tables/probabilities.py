"""Reading each class's probability, from columns, vectors, logits or a lone risk.

A row's values depend on its own cells, the header and the options, and on no other row.
"""

from collections.abc import Sequence

import numpy as np

from ..conformal.categories import finder
from ..conformal.inputs import as_probabilities, from_risks
from ..errors import InputError, warn
from ..validation import Floats
from .classes import columns_in_order, lone_risk
from .columns import read_numbers
from .conventions import resolved
from .names import listed, shown
from .options import ReadOptions
from .selection import vector_column
from .table import Table
from .units import says_percent
from .vectors import read_vectors

__all__ = ["read_probabilities"]


def read_probabilities(table: Table, options: ReadOptions, classes: Sequence[str]) -> Floats:
    """Return a checked column for each class. A row that sums to 100 holds percentages."""
    options = resolved(table, options, classes)
    if risk := lone_risk(table, options):
        return from_risks(_risks(table, options, risk[0]), risk[1], classes, table.locate)
    if (column := vector_column(table, options)) and options.classes:
        order = _order(options.classes, classes)
        outputs = read_vectors(table, column, len(classes))[:, order]
    else:
        outputs = read_numbers(table, columns_in_order(table, options, classes))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = outputs.sum(axis=1)
        if options.logits:
            _doubt_logits(table, bool((outputs >= 0).all() and (np.abs(sums - 1) < 0.02).all()))
            odds = np.exp(outputs - outputs.max(axis=1, keepdims=True))
            return odds / odds.sum(axis=1, keepdims=True)
        percent = np.abs(sums - 100) < 5
        outputs[percent] = np.round(outputs[percent] / 100, 15)
    return as_probabilities(outputs, classes, locate=table.locate)


def _order(stored: Sequence[str], classes: Sequence[str]) -> list[int]:
    """Return the place of each of `classes` in vectors whose classes are `stored`."""
    places = [at for at in map(finder(stored), classes) if at is not None]
    if not len(set(places)) == len(stored) == len(classes):
        raise InputError(f"--classes has {listed(stored)}, and the classes are {listed(classes)}")
    return places


def _risks(table: Table, options: ReadOptions, column: str) -> Floats:
    import pyarrow.compute as pc

    texts = table.stored(column)[0].cast("string").fill_null("")
    if pc.all(pc.starts_with(texts, "[")).as_py():  # as a network with one output writes them
        risks = read_vectors(table, column, 1)[:, 0]
    else:
        risks = table.numbers(column)
    if options.logits:
        _doubt_logits(table, len(risks) >= 20 and 0 <= risks.min() <= risks.max() <= 1)
        return np.exp(-np.logaddexp(0, -risks))
    if says_percent(column) if options.percent is None else options.percent:
        bare = ~pc.ends_with(texts, "%").to_numpy()
        if options.percent is None and bare.all() and (risks <= 1).all():
            warn(
                f"{table.path}: {shown(column)} is read as percent, so no risk is above 1%; if it "
                "holds shares of 1, give --no-percent"
            )
        return np.where(bare, np.round(risks / 100, 15), risks)
    if (outside := (risks < 0) | (risks > 1)).any():
        row = int(outside.argmax())
        raise InputError(
            f"{table.locate(row)}, column {shown(column)}: {risks[row]:g} is not a risk between 0 "
            "and 1; if the column holds percentages or logits, give --percent or --logits"
        )
    return risks


def _doubt_logits(table: Table, doubtful: bool) -> None:
    if doubtful:
        warn(f"{table.path}: the logits look like probabilities; if they are, give --no-logits")
