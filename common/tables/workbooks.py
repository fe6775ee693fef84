"""Finding the table in a workbook. Cells become the text that they show, with every digit."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace

from ..errors import InputError
from .books import Page, open_book
from .grid import Grid, gather, no_header
from .header import Header, Record, find_header, first_records, header_at
from .names import folded, listed, shown
from .options import ReadOptions
from .units import says_percent

__all__ = ["read_workbook"]


def read_workbook(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return a sheet's cells, and the options that read them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            pages = open_book(data, name, options.format or "xlsx", options.decimal or ".")
            page = _choose_sheet(pages, name, options)
            page.check()
            header = _header(page, name, options)
            titles = enumerate(header.names)
            percents = {at for at, text in titles if options.percent or says_percent(text)}
            grid = gather(_records(page, percents), header, name, delimited=False)
            return grid, replace(options, sheet=options.sheet or page.title, header_line=header.row)
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # whatever the zip and XML readers raise, and calamine's panics
        raise InputError(
            f"{name} is a damaged or password-protected workbook (.xlsx, .xls or .ods), or a zip "
            "file of another kind; unpack it, or save it again as xlsx or CSV"
        ) from None


def _header(page: Page, name: str, options: ReadOptions) -> Header:
    records = _records(page)
    if options.header_line:
        return header_at(records, options.header_line, options, name)
    head = first_records(records)
    if (header := find_header(head, options)) is None:
        raise no_header(head, name)
    return header


def _choose_sheet(pages: list[Page], name: str, options: ReadOptions) -> Page:
    titles = listed(page.title for page in pages)
    if options.sheet is not None:
        for page in sorted(pages, key=lambda page: page.title != options.sheet):
            if folded(page.title) == folded(options.sheet):
                return page
        raise InputError(f"{name} has no sheet {shown(options.sheet)}; --sheet takes {titles}")
    heads = {page: first_records(_records(page)) for page in pages if page.visible}
    filled = [page for page, head in heads.items() if head]
    known = [p for p in filled if (header := find_header(heads[p], options)) and header.known]
    if not filled:
        raise InputError(f"{name} is empty, or its data are on a hidden sheet (see --sheet)")
    if len(known or filled) > 1:
        raise InputError(f"{name} has several sheets with data; choose with --sheet from {titles}")
    return (known or filled)[0]


def _records(page: Page, percents: Collection[int] = ()) -> Iterator[Record]:
    return enumerate(page.rows(percents), start=1)
