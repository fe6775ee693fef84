"""From the sites' files to a survey's rows and task."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...client.local.centring import Centring
from ...client.local.reading import infer_layout, rows_from, warn_of_gaps
from ...client.local.rows import Rows
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.limits import MAX_GROUPS, MAX_NAME_LENGTH
from ...common.queries.survey import SurveyTask
from ...common.tables import ReadOptions, Table, read_site_tables, read_table
from ...common.tables.names import listed, shown, tidy
from ...common.tables.roles import texts_in
from ...common.tables.spellings import distinct_values

__all__ = ["read_sites", "read_streams", "suitable_width"]

_MOST_DEFAULT_GROUPS = 8
_SAMPLE = 500


def read_sites(
    files: Iterable[PathLike],
    options: ReadOptions,
    columns: Mapping[str, Any],
    group: str | None,
    groups: Sequence[str] | None,
    rows_per_person: int,
) -> tuple[dict[str, Rows], SurveyTask, list[str]]:
    """Return the rows, the task, and the names of the public settings read off the rows.

    With no group column named, it is the first categorical feature that has few values.
    """
    named = read_site_tables(files, options)
    tables = list(named.values())
    if not options.named_columns() and not any(map(tables[0].find, ("target", "label", "site"))):
        raise InputError(
            f"{tables[0].path} has no column 'target' among {listed(tables[0].columns)}. "
            "Name the right one with --target-column, or use --wide if each is a site's stream"
        )
    layout = infer_layout(tables, options, group=group, **columns)
    taken = ["column_kinds"] * bool(layout.features) + ["classes"] * bool(layout.classes)
    group = layout.group
    if groups and group is None:
        raise InputError("--groups lists the values of a column; name it with --group-column")
    if group is None:
        few = (c for c in layout.categorical if 1 < len(_values(tables, c)) <= _MOST_DEFAULT_GROUPS)
        group = next(few, None)
    if group is not None and groups is None:
        groups = _values(tables, group)
        taken.append("groups")
        if len(groups) > MAX_GROUPS:
            raise InputError(
                f"the column {shown(group)} has {len(groups):,} values, and a survey takes at most "
                f"{MAX_GROUPS} groups; list the ones wanted with --groups"
            )
    task = SurveyTask.checked(
        **layout.model_dump() | {"group": group},
        groups=[tidy(name) for name in groups or ()],
        rows_per_person=rows_per_person,
    )
    sites = {name: rows_from(table, task, options) for name, table in named.items()}
    for name, rows in sites.items():
        warn_of_gaps(rows, named[name])
    return sites, task, taken


def read_streams(
    files: Iterable[PathLike],
    options: ReadOptions,
    chosen: Sequence[str] | None,
    ignore: Sequence[str],
) -> dict[str, Rows]:
    """Read one table in which each numeric column, or each one chosen, is a site's stream."""
    paths = list(files)
    if len(paths) != 1:
        raise InputError(f"a wide table is one file, not {len(paths)}")
    table = read_table(paths[0], options)
    ignored = {table.require(name) for name in ignore}
    columns = (
        filter(table.is_numeric, table.columns) if chosen is None else map(table.require, chosen)
    )
    sites = {}
    for column in sorted(set(columns) - ignored):
        sites[column] = rows_from(table, SurveyTask(), ReadOptions(target=column))
        warn_of_gaps(sites[column], table)
    if not sites:
        raise InputError(f"{paths[0]} has no numeric column to serve as a site's stream")
    return sites


def suitable_width(sites: Mapping[str, Rows], calibrators: Sequence[str], alpha: float) -> float:
    """Return three times the widest site's plain interval, to two digits."""
    radius = 0.0
    for rows in sites.values():
        rows = rows.take(rows.complete)
        if len(rows) < 10:
            continue
        with np.errstate(all="ignore"):
            errors = Centring.learn(
                rows.shuffled().take(slice(_SAMPLE)), own_mean="stable" in calibrators
            )[2]
            reach = np.quantile(np.abs(errors), 1 - alpha)
            if list(calibrators) == ["online"] and rows.predictions is None:
                reach = min(reach, np.quantile(np.abs(np.diff(rows.targets)), 1 - alpha))
        radius = max(radius, float(reach))
    return min(max(float(f"{6 * radius:.2g}") or 1.0, 1e-100), 1e100)


def _values(tables: Sequence[Table], column: str) -> list[str]:
    values = distinct_values(texts_in(tables, column))
    return sorted(name for name in values if len(name) <= MAX_NAME_LENGTH)
