"""Excel workbooks. Cells become the text that they show, with every digit kept."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.parsers import expat

from ..errors import InputError
from .grid import Grid, check_size, gather, no_header
from .header import Header, Record, find_header, first_records, header_at
from .names import folded, listed, shown
from .options import ReadOptions

__all__ = ["read_workbook"]


def read_workbook(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return a sheet's cells, and the options that read them."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, name, options)
            _check_order(sheet, name)
            header = _header(sheet, name, options)
            grid = gather(_records(sheet, options), header, name, delimited=False)
            return grid, replace(
                options, sheet=options.sheet or sheet.title, header_line=header.row
            )
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{name} is a damaged workbook, or a zip file of another kind; "
            "unpack it, or save it again as xlsx or CSV"
        ) from None


def _header(sheet: Any, name: str, options: ReadOptions) -> Header:
    records = _records(sheet, options)
    if options.header_line:
        return header_at(records, options.header_line, options, name)
    head = first_records(records)
    if (header := find_header(head, options)) is None:
        raise no_header(head, name)
    return header


def _choose_sheet(sheets: list[Any], name: str, options: ReadOptions) -> Any:
    titles = listed(sheet.title for sheet in sheets)
    if options.sheet is not None:
        for sheet in sorted(sheets, key=lambda sheet: sheet.title != options.sheet):
            if folded(sheet.title) == folded(options.sheet):
                return sheet
        raise InputError(f"{name} has no sheet {shown(options.sheet)}; --sheet takes {titles}")
    heads = {s: first_records(_records(s, options)) for s in sheets if s.sheet_state == "visible"}
    filled = [sheet for sheet, head in heads.items() if head]
    known = [s for s in filled if (header := find_header(heads[s], options)) and header.known]
    if not filled:
        raise InputError(f"{name} is empty, or its data are on a hidden sheet (see --sheet)")
    if len(known or filled) > 1:
        raise InputError(f"{name} has several sheets with data; choose with --sheet from {titles}")
    return (known or filled)[0]


def _check_order(sheet: Any, name: str) -> None:
    """Refuse rows that are stored out of order. openpyxl would pass over them without a word."""
    last = 0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal last
        if tag.rpartition(":")[2] == "row":
            row = int(float(attributes.get("r", last + 1)))
            if row <= last:
                raise InputError(f"{name} is damaged: row {row} follows row {last}; save it again")
            last = row

    parser = expat.ParserCreate()
    parser.StartElementHandler = visit
    with sheet._get_source() as source:
        parser.ParseFile(source)
    check_size(name, rows=last - 1)


def _records(sheet: Any, options: ReadOptions) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    for row, cells in enumerate(sheet.iter_rows(), start=1):
        yield row, [_text(cell, options.decimal or ".") for cell in cells]


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, float):
        # A fourth decimal keeps a true 1.234 from being read as thousands.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value)).replace(".", mark)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, str) and "_x" in value:  # XML cannot hold every character, as in _x000D_
        units = re.sub("_x([0-9A-Fa-f]{4})_", lambda escape: chr(int(escape[1], 16)), value)
        value = units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return "" if value is None else re.sub("\r+\n?", "\n", str(value))
