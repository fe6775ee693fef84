"""Reading a file by its content, whatever its name, and sharing its rows out among sites."""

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
from .decoding import as_utf8, read_bytes
from .delimited import read_delimited
from .grid import Grid, name_columns
from .header import matched
from .margins import check_margins, rows_called_totals
from .names import shown, tidy
from .options import ReadOptions
from .parquet import read_parquet
from .sheet import Sheet
from .sites import check_sites
from .table import Table
from .workbooks import read_workbook

__all__ = ["filled_categories", "read_sheet", "read_site_tables", "read_table"]

_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed in a format other than gzip",
    rb"%PDF-": "a PDF document",
    rb"\x93NUMPY|ARROW1|SQLite format|\x89HDF|\x80[\x02-\x05]": "in a program's binary format",
}
_MARKUP = re.compile(rb'\s*(\[\s*[\[{]|\{\s*"|<\?xml|<!doctype|<html|<table)', re.I)


def read_table(path: PathLike, options: ReadOptions | None = None, *, guess: bool = True) -> Table:
    """Read delimited text, an xlsx workbook or Parquet, each with or without gzip.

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
    grid, found = _read_grid(path, name, options, strict)
    found = replace(found, columns=matched(grid[0], options.columns, name))
    totals = rows_called_totals(grid)
    cells, numbers = name_columns(grid, name, strict)
    delimiter = found.delimiter if found.format == "text" else None
    sheet = Sheet(
        Path(path), cells, numbers, decimal=options.decimal, delimiter=delimiter, strict=strict
    )
    check_margins(sheet, totals, name)
    return sheet, found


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
                    "each a site column (--site-column); if one, put its rows in one file"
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


def _read_grid(
    path: PathLike, name: str, options: ReadOptions, strict: bool
) -> tuple[Grid, ReadOptions]:
    data = read_bytes(path)
    found = _format(data, name)
    if options.format not in (None, found):
        raise InputError(f"{name} has the format {found}, and reading.format is {options.format}")
    options = replace(options, format=found)
    if found == "xlsx":
        return read_workbook(data, name, options)
    if found == "parquet":
        return read_parquet(data, name, options)
    how = "as reading.encoding in the site's config" if strict else "with --encoding"
    remedy = f"name the encoding {how}, such as cp1252, cp1250, cp1251, cp949 or gbk"
    data, encoding = as_utf8(data, name, options.encoding, remedy=remedy, strict=strict)
    if _MARKUP.match(data):
        raise InputError(f"{name} holds JSON, HTML or XML; save the table as CSV, xlsx or Parquet")
    return read_delimited(
        data, name, replace(options, encoding=options.encoding or encoding), strict
    )


def _format(data: bytes, name: str) -> str:
    if data.startswith(b"PK\x03\x04"):
        return "xlsx"
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return "parquet"
    for signature, kind in _NOT_READ.items():
        if re.match(signature, data):
            raise InputError(f"{name} is {kind}; save the table as CSV, xlsx or Parquet")
    return "text"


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
        spelled = os.fsencode(table.path.name).decode(errors="replace")  # whatever the locale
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
