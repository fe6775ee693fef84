"""Reading a file or a folder of parts, and sharing its rows out among sites."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.atomic import PathLike
from ..limits import MAX_NAME_LENGTH, MAX_SITES
from ..text import printable
from ..validation import Ints
from .folders import read_folder
from .formats import read_grid
from .grid import name_columns
from .header import matched
from .margins import check_margins, rows_called_totals
from .names import shown, tidy
from .options import ReadOptions
from .sheet import Sheet
from .sites import check_sites
from .table import Table

__all__ = ["filled_categories", "read_sheet", "read_site_tables", "read_table"]


def read_table(path: PathLike, options: ReadOptions | None = None, *, guess: bool = True) -> Table:
    """Read a file in any of the formats, with or without gzip, or a folder of part files.

    Whatever `options` leave open is detected. Without `guess` they must be settled (see `settle`),
    and each row's values are then a function of that row and the options alone.
    """
    return Table(read_sheet(path, options or ReadOptions(), strict=not guess)[0])


def read_sheet(path: PathLike, options: ReadOptions, *, strict: bool) -> tuple[Sheet, ReadOptions]:
    """Return a file's cells, and `options` with the layout that was found."""
    name = printable(str(path))
    if strict and not options.settled:
        lacking = ", ".join(f"reading.{setting}" for setting in options.unsettled)
        raise InputError(f"a site does not guess how to read {name}: its config needs {lacking}")
    if os.path.isdir(path):  # noqa: PTH112 - Path's raises on a name that is too long
        return read_folder(Path(path), options, lambda part: _read_file(part, options, strict))
    return _read_file(path, options, strict)


def read_site_tables(
    paths: Iterable[PathLike | Table], options: ReadOptions | None = None
) -> dict[str, Table]:
    """Return each site's rows, sorted by name. A file with no site column is one site."""
    options = options or ReadOptions()
    sites: dict[str, Table] = {}
    for source in _distinct(paths):
        whole = source if isinstance(source, Table) else read_table(source, options)
        path = whole.path
        for site, table in _by_site(whole, options).items():
            if site in sites:
                raise InputError(
                    f"{printable(str(sites[site].path))} and {printable(str(path))} both hold a "
                    f"site called {shown(site)}. If these are two sites, rename a file or give "
                    "each a site column (--site-column); if one, give them as one file or folder"
                )
            if len(site) > MAX_NAME_LENGTH:
                raise InputError(
                    f"{table.locate(0)}: the site name {shown(site)} is longer than the limit of "
                    f"{MAX_NAME_LENGTH} characters"
                )
            sites[site] = table
        if len(sites) > MAX_SITES:
            raise InputError(f"the files hold more than the limit of {MAX_SITES:,} sites")
    check_sites(sites, options)
    return dict(sorted(sites.items()))


def filled_categories(table: Table, column: str) -> tuple[Ints, list[str]]:
    """Return the categories of a column in which every row needs a value."""
    codes, names = table.categories(column)
    if names and not names[0]:
        raise InputError(
            f"{table.locate(int(codes.argmin()))}, column {shown(column)}: the cell is empty; "
            "fill it in or delete the row"
        )
    return codes, names


def _read_file(path: PathLike, options: ReadOptions, strict: bool) -> tuple[Sheet, ReadOptions]:
    name = printable(str(path))
    grid, found = read_grid(path, name, options, strict)
    found = replace(found, columns=matched(grid[0], options.columns, name))
    totals = rows_called_totals(grid)
    cells, numbers = name_columns(grid, name, strict)
    sheet = Sheet(
        Path(path),
        cells,
        numbers,
        decimal=options.decimal,
        delimiter=found.delimiter if found.format == "text" else None,
        strict=strict,
        types=dict(zip(grid[0], found.types or (), strict=False)),
    )
    check_margins(sheet, totals, name)
    return sheet, found


def _distinct(paths: Iterable[PathLike | Table]) -> list[PathLike | Table]:
    seen: dict[str, PathLike | Table] = {}
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        real = os.path.normcase(os.path.realpath(path.path if isinstance(path, Table) else path))
        if real in seen:
            raise InputError(f"{printable(str(path))} is given twice")
        seen[real] = path
    if not seen:
        raise InputError("no file is given")
    return list(seen.values())


def _by_site(table: Table, options: ReadOptions) -> dict[str, Table]:
    named = options.site is not None
    column = table.require(options.site or "", "--site-column") if named else table.find("site")
    if column is None:
        name = table.path.resolve().name if table.path.name in ("", "..") else table.path.name
        spelled = os.fsencode(name).decode(errors="replace")  # whatever the locale
        file = Path(re.sub(r"(?i)(?<=.)\.gz$", "", spelled))
        return {tidy(file.stem) or file.name: table}
    codes, names = filled_categories(table, column)
    if len(names) > MAX_SITES:
        raise InputError(
            f"{printable(str(table.path))}: the column {shown(column)} names {len(names):,} sites, "
            f"and the limit is {MAX_SITES:,}; is it the right column (--site-column)?"
        )
    order = np.argsort(codes.astype(np.uint16), kind="stable")  # 16 bits sort in linear time
    shares = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return {name: table.take(rows) for name, rows in zip(names, shares, strict=True)}
