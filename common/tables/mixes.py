"""Files that say more about a site's label mix than its calibration rows do."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..text import printable
from ..validation import Floats
from .columns import read_labels
from .names import shown
from .options import ReadOptions
from .roles import find_role
from .table import Table

__all__ = ["label_counts_from"]


def label_counts_from(table: Table, options: ReadOptions, classes: Sequence[str]) -> Floats:
    """Count each class's cases. A row is one case, unless a `count` column says otherwise."""
    labels = read_labels(table, options, classes)
    if not table.find("count"):
        counts = np.bincount(labels, minlength=len(classes)).astype(np.float64)
        others = set(table.columns) - {
            find_role(table, options, role) for role in ("label", "site")
        }
        if counts.max() == 1 and len(others) == 1 and table.is_numeric(other := others.pop()):
            raise InputError(
                f"{printable(str(table.path))} lists each label once, beside {shown(other)}. "
                "If that column counts the cases, call it 'count'; if not, delete it"
            )
        return counts
    counts = table.numbers("count")
    if (bad := (counts < 0) | (counts > 2**53) | (counts != counts.round())).any():
        row = int(bad.argmax())
        raise InputError(f"{table.locate(row)}: the count {counts[row]:g} is not a number of cases")
    return np.bincount(labels, counts, minlength=len(classes)).astype(np.float64)
