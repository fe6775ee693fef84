"""Which column of a table plays which role. `columns` reads them."""

import re
from collections.abc import Collection, Sequence

from ..errors import InputError
from .names import shown
from .options import ReadOptions
from .table import Table

__all__ = [
    "OUTPUT_COLUMNS",
    "feature_columns",
    "find_role",
    "probability_columns",
    "require_role",
    "texts_in",
]

OUTPUT_COLUMNS = {"prediction": ("prediction",), "bounds": ("lower", "upper")}


def find_role(table: Table, options: ReadOptions, role: str) -> str | None:
    """Return the column of a role that `ReadOptions` can name, such as "label", or None."""
    return table.find(getattr(options, role) or role)


def require_role(table: Table, options: ReadOptions, role: str) -> str:
    """Return the column of a role, or refuse and mention the flag that names it."""
    return table.require(getattr(options, role) or role, f"--{role}-column")


def probability_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the `p_<class>` columns (or else `p <class>`), each with its class."""
    taken = {table.find(name) for name in options.named_columns()}
    for prefix in (" ?_", " "):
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
