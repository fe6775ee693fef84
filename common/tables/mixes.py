"""Files that say more about a site's label mix than its calibration rows do."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..validation import Floats
from .classes import label_codes
from .options import ReadOptions
from .table import Table

__all__ = ["label_counts_from"]


def label_counts_from(table: Table, options: ReadOptions, classes: Sequence[str]) -> Floats:
    """Count each class's cases. A row is one case, unless a `count` column says otherwise."""
    labels = label_codes(table, table.require(options.label or "label", "--label-column"), classes)
    counts = table.numbers("count") if table.find("count") else np.ones(len(table))
    if (bad := (counts < 0) | (counts != counts.round())).any():
        row = int(bad.argmax())
        raise InputError(f"{table.locate(row)}: the count {counts[row]:g} is not a number of cases")
    return np.bincount(labels, counts, minlength=len(classes))
