"""Which column of a table plays which role. `columns` reads them.

The functions of one table look at its header alone. Those of several tables look at the rows, and
serve only commands that read every file on one machine.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import InputError, warn
from .names import listed, shown
from .numbers import is_number
from .options import OUTPUTS, ROLES, ReadOptions
from .selection import selected
from .spellings import distinct_values, is_missing, lookalikes
from .table import Table

__all__ = [
    "OUTPUT_COLUMNS",
    "feature_columns",
    "find_role",
    "holds_numbers",
    "probability_columns",
    "reading_for",
    "require_role",
    "texts_in",
]

OUTPUT_COLUMNS = {"prediction": ("prediction",), "bounds": ("lower", "upper")}
_MOST_WORDS = 1000  # of a column, that are compared
_SCALES = ("classes", "logits", "percent")


def find_role(table: Table, options: ReadOptions, role: str) -> str | None:
    """Return the column of a role that `ReadOptions` can name, such as "label", or None."""
    return table.find(getattr(options, role) or role)


def require_role(table: Table, options: ReadOptions, role: str) -> str:
    """Return the column of a role, or refuse and mention the flag that names it."""
    return table.require(getattr(options, role) or role, f"--{role}-column")


def reading_for(
    table: Table | None, options: ReadOptions, remembered: Mapping[str, Any]
) -> ReadOptions:
    """Fill `options` with what a saved calibration remembers, as far as any table bears it out."""
    saved = ReadOptions().filled(remembered)
    found = {
        k: v for k, v in remembered.items() if table is None or k not in ROLES or table.find(v)
    }
    own, outputs = ({k: v for k in OUTPUTS if (v := getattr(o, k))} for o in (options, saved))
    try:
        same = own.items() <= outputs.items() and outputs.keys() <= found.keys()
        if same and saved.probabilities and table is not None:
            selected(table, saved)
    except InputError:
        same = False
    if not same:  # the scale and order of other columns say nothing of these
        found = {k: v for k, v in found.items() if k not in (*OUTPUTS, *_SCALES)}
    return options.filled(found)


def probability_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the `p_<class>` columns (or else `p <class>`), each with its class.

    `options.probabilities` selects others.
    """
    if options.probabilities:
        return selected(table, options)
    taken = {table.find(name) for name in options.named_columns()}
    for prefix in (" ?_", r" (?!\(.*=)"):  # not KNIME's P (y=yes)
        pattern = re.compile(rf"[pP]{prefix}\s*(.+?)(\s*[(\[]%[)\]])?", re.S)
        matches = [pattern.fullmatch(column) for column in table.columns if column not in taken]
        if found := {match[0]: match[1] for match in matches if match}:
            break
    return found


def feature_columns(
    table: Table,
    named: Sequence[str] | None,
    *,
    barred: Collection[str | None],
    left_out: Collection[str] = (),
) -> list[str]:
    """Return the columns named, or else all that are not `barred`, less those `left_out`."""
    chosen = table.columns if named is None else dict.fromkeys(map(table.require, named))
    dropped = set(map(table.find, left_out))
    columns = [column for column in chosen if column not in dropped]
    if named is not None and (clash := [column for column in columns if column in barred]):
        raise InputError(
            f"{shown(clash[0])} cannot be a feature: the target, label, site and person are "
            "no features"
        )
    return [column for column in columns if column not in barred]


def texts_in(tables: Collection[Table], column: str) -> list[str]:
    """Return the sorted texts that a column holds in any of the tables, without the blank."""
    return sorted({text for table in tables for text in table.categories(column)[1]} - {""})


def holds_numbers(tables: Collection[Table], column: str) -> bool:
    """Say whether a feature is numeric. Warn of categories that may be slips of typing."""
    if all(table.is_numeric(column) for table in tables):
        return True
    texts = [text for text in texts_in(tables, column) if not is_missing(text)]
    words = [text for text in texts if not is_number(text)]
    if len(words) <= 2 <= len(texts) - len(words):
        warn(
            f"the column {shown(column)} is read as categories, as it holds {listed(words)} among "
            "its numbers; if that marks a missing value, blank it"
        )
    if pair := lookalikes(distinct_values(words[:_MOST_WORDS])):
        warn(
            f"the column {shown(column)} holds both {shown(pair[0])} and {shown(pair[1])}; if "
            "they are one category, spell them alike"
        )
    return False
