"""What `--probability-columns` selects: a pattern, a list, or one column of vectors."""

import csv
import io
import re
from collections.abc import Iterable, Mapping

from ..errors import InputError
from ..text import printable
from .names import listed, shown, tidy
from .options import ROLES, ReadOptions
from .table import Table

__all__ = ["as_list", "matching", "selected", "vector_column"]


def vector_column(table: Table, options: ReadOptions) -> str | None:
    """Return the one column that holds every class's number, if the options name such a one."""
    return table.find(options.probabilities) if options.probabilities else None


def selected(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return each column of a pattern or a list, with its class. The header alone decides."""
    text, file = tidy(options.probabilities or ""), printable(str(table.path))
    if vector_column(table, options):
        return {}
    taken = {table.find(getattr(options, role) or role) for role in ROLES}
    free = [column for column in table.columns if column not in taken]
    if text.count("*") == 1 and (found := matching(text, free)):
        return found
    chosen: dict[str, str] = {}
    for item in next(csv.reader([re.sub("[\r\n]", " ", text)], skipinitialspace=True)):
        # A column's name may hold "=" too, so each place to split is tried.
        splits = [(item[:at], item[at + 1 :]) for at in range(len(item)) if item[at] == "="]
        for name, label in [(item, item), *reversed(splits)]:
            if tidy(label) and (column := table.find(name)):
                if column in chosen:
                    raise InputError(f"--probability-columns names {shown(column)} twice")
                chosen[column] = tidy(label)
                break
        else:
            raise InputError(
                f"{file} has no column that fits {shown(item)}; its columns are "
                f"{listed(table.columns)}. --probability-columns takes a pattern with one *, a "
                "list of COLUMN=CLASS, or a column of vectors"
            )
    return chosen


def matching(pattern: str, columns: Iterable[str]) -> dict[str, str]:
    """Return the columns that fit, each with the text that `*` stands for. All else is literal.

    >>> matching("P(y=*)", ["age", "p(y=no)", "P(y=yes)"])
    {'p(y=no)': 'no', 'P(y=yes)': 'yes'}
    """
    form = re.compile("(.+)".join(map(re.escape, pattern.split("*"))), re.I | re.S)
    matches = filter(None, map(form.fullmatch, columns))
    return {match[0]: tidy(match[1]) for match in matches if tidy(match[1])}


def as_list(columns: Mapping[str, str]) -> str:
    """Spell columns and their classes as `selected` reads them.

    >>> as_list({"p0": "0", "a, b": "a, b"})
    'p0=0,"a, b=a, b"'
    """
    csv.writer(text := io.StringIO()).writerow(f"{key}={name}" for key, name in columns.items())
    return text.getvalue().removesuffix("\r\n")
