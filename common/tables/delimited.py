"""Delimited text. Arrow reads regular files fast; the csv module reads or refuses the rest."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..errors import InputError, warn
from .grid import MAX_COLUMNS, Grid, check_size, gather, no_header
from .header import Header, Record, find_header, first_records, header_at, is_value
from .options import ReadOptions

__all__ = ["read_delimited"]

_ONE_COLUMN = "\x1f"  # a delimiter that text does not hold
_DELIMITERS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")  # the earlier wins a tie
_R_QUOTE = b'\\"', b'""'  # how write.table spells a quote inside a cell, and how CSV does


def read_delimited(
    data: bytes, name: str, options: ReadOptions, strict: bool
) -> tuple[Grid, ReadOptions]:
    r"""Return the cells of UTF-8 text with `\n` line ends, and the options that read them.

    If `strict`, each row must keep to one line.
    """
    if options.row_names is None and not options.header_line:
        options = _with_row_names(data, name, options)
    if options.row_names:
        data = data.replace(*_R_QUOTE)
    delimiter, line = options.delimiter, options.header_line
    if not (delimiter and line):
        if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', data, re.I):  # Excel's first line
            delimiter, data = delimiter or declared[1].decode(), data[declared.end() - 1 :]
        delimiter, header = _layout(data, name, delimiter, options)
    if line:
        header = header_at(_records(data, name, delimiter, start=line), line, options, name)
    check_size(name, rows=data.count(b"\n", 0, -1) + 1 - header.row)
    grid = _read_regular(data, delimiter, header)
    if grid is None:
        records = _records(data, name, delimiter, start=header.row, checked=True, one_line=strict)
        grid = gather(records, header, name, delimited=True)
    return grid, replace(options, delimiter=delimiter, header_line=header.row)


def _with_row_names(data: bytes, name: str, options: ReadOptions) -> ReadOptions:
    """Notice R's write.table, which starts each row with its name and leaves the header short.

    Unquoted rows could as well have a decimal comma each, or a last column with no name.
    """
    head = b"".join(islice(io.BytesIO(data), 30)).replace(*_R_QUOTE)
    quoted = bool(re.match(rb'"[^\n]*\n"', head))
    for delimiter in options.delimiter or "\t;, ":
        records = (cells for _, cells in _records(head, name, delimiter))
        header, rows = next(records, []), list(filter(None, records))
        if not all(header) or (len(header) < 2 and not (quoted and delimiter == " ")):
            continue  # a lone cell may be a title
        if {len(cells) for cells in rows} != {len(header) + 1}:
            continue
        names = {cells[0] for cells in rows} - {""}
        if len(names) < len(rows) or not any(cells[-1].strip() for cells in rows):
            continue
        if not any(map(is_value, rows[0])):
            continue  # that is the header, below a title
        if not quoted:
            if delimiter == "," or len(rows) < 2 or not all(map(str.isdecimal, names)):
                continue
            warn(f"{name}: each row has one cell more than the header, so the first is its name")
        return replace(options, row_names=True, delimiter=delimiter, header_line=1)
    return options


def _records(
    data: bytes,
    name: str,
    delimiter: str,
    *,
    start: int = 1,
    checked: bool = False,
    one_line: bool = False,
) -> Iterator[Record]:
    """Yield rows from the line `start` on. If `checked`, a stray quote is an error."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")
    skipped = start - 1
    lines = islice(lines, skipped, None)
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=checked)
    row = skipped + 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                check_size(name, columns=len(cells))
            last = skipped + reader.line_num
            if one_line and last > row > start:
                raise InputError(
                    f'{name}, row {row}: a quote (") opens a cell that runs on to row {last}. At a '
                    "site each row keeps to one line; delete the quotes or the line breaks"
                )
            if checked and last > row and _swallows_rows(cells, delimiter):
                raise InputError(
                    f'{name}, row {row}: a quote (") opens a cell that runs on to row {last}, '
                    "and would hide the rows up to there; delete both quotes"
                )
            yield row, cells
            row = last + 1
    except csv.Error:
        if checked:
            raise InputError(
                f'{name}, row {row}: a cell opens with a quote (") and does not end with one, '
                "or is far too long"
            ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Say whether a row with line breaks in its cells is really several rows with numbers."""
    lines = [line.split(delimiter) for line in delimiter.join(cells).split("\n") if line]
    full = [line for line in lines if len(line) == len(cells)]
    return (
        len(full) > 1
        and 2 * len(full) > len(lines)
        and any(all(map(is_value, column)) for column in zip(*full, strict=True))
    )


def _layout(data: bytes, name: str, given: str | None, options: ReadOptions) -> tuple[str, Header]:
    """Choose the delimiter that reveals the most known names, and then fits the most rows."""
    best: tuple[tuple[int, int], str, Header | None, list[Record]] | None = None
    head = data[: 2**20]
    for delimiter in (given,) if given else _DELIMITERS:
        if not given and delimiter != _ONE_COLUMN and delimiter.encode() not in head:
            continue
        records = first_records(_records(data, name, delimiter))
        header = find_header(records, options)
        if delimiter == _ONE_COLUMN:
            fits = sum(is_value(cells[0]) for _, cells in records) + (header is not None)
            known = header.known if header and (2 * fits > len(records) or best is None) else 0
        else:
            width = len(header.names if header else records[0][1] if records else ())
            fits = sum(len(cells) == width for _, cells in records)
            known = header.known if header else 0
            if not given and (width < 2 or (delimiter == " " and 2 * fits <= len(records))):
                continue
        if best is None or (known, fits) > best[0]:
            best = (known, fits), delimiter, header, records
    assert best is not None
    _, delimiter, header, records = best
    if options.header_line:
        return delimiter, Header(options.header_line, [], 0)
    if header is None:
        if not records:  # an unclosed quote can hide every row, and a strict reading names it
            first_records(_records(data, name, given or ",", checked=True))
        raise no_header(records, name)
    return delimiter, header


def _read_regular(data: bytes, delimiter: str, header: Header) -> Grid | None:
    """Read a file with one full row on each line, or return None."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    start = 0
    for _ in range(header.row):
        if not (start := data.find(b"\n", start) + 1):
            return None
    body = pa.py_buffer(data)[start:]
    if delimiter == " " or any("\n" in name for name in header.names):
        return None
    if data.find(b'"', start) >= 0 and not _plainly_quoted(body, delimiter):
        return None
    keys = [str(position) for position in range(len(header.names))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=keys, block_size=2**22, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    first = header.row + 1
    return header.names, table.columns, np.arange(first, first + len(table), dtype=np.int64)


def _plainly_quoted(body: Any, delimiter: str) -> bool:
    """Say whether quotes only enclose whole cells, each on one line. Arrow does not check."""
    import pyarrow as pa
    import pyarrow.compute as pc

    gap = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{gap}]*)'
    offsets = pa.py_buffer(np.array([0, len(body)], dtype=np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return pc.match_substring_regex(whole, rf"\A(?:{cell}[\n{gap}])*{cell}\z")[0].as_py()
