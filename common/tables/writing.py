"""Writing CSV, Parquet or a workbook, in which no text can run as a spreadsheet formula."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import IO, Any, TextIO

from ..errors import InputError
from ..files.atomic import atomic_writer
from ..text import printable

__all__ = ["keeps_types", "save_table", "write_csv"]

# A spreadsheet set to semicolons or tabs starts a new cell at those, whatever the quotes say.
# A plain signed number, such as the class -1, is no formula.
_FORMULA = re.compile(
    r'(?:^|(?<=[;\t\n]))(?=[\s"]*[-=+@＝＋－＠])(?![-+][0-9.]+(?:[eE][-+]?[0-9]+)?(?:;|\Z))'
)

# What a workbook cannot hold, and text that would be taken for the escape of such a character.
_UNSAFE = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 2**20, 2**14, 2**15 - 1

Rows = Iterable[Sequence[Any]]


def keeps_types(path: Path | None) -> bool:
    """Say whether `save_table` tells numbers from text in this file."""
    return path is not None and path.suffix.lower() in _TYPED


def save_table(path: Path, header: Sequence[str], rows: Rows) -> None:
    """Write Parquet or xlsx by the extension, and otherwise CSV; whole or not at all."""
    with atomic_writer(path) as file:
        if keeps_types(path):
            _TYPED[path.suffix.lower()](file, header, list(rows))
        else:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            write_csv(text, header, rows)
            text.detach()


def write_csv(stream: TextIO, header: Sequence[str], rows: Rows) -> None:
    """Write a header and rows. Text that would start a formula gets a leading apostrophe.

    Numbers keep every digit, and None is an empty cell. On a terminal, control characters are
    spelled out.

    >>> import sys
    >>> write_csv(sys.stdout, ["site", "upper"], [["=A1", float("inf")], ["Oslo", -2.5]])
    site,upper
    '=A1,inf
    Oslo,-2.5
    """
    on_terminal = stream.isatty()

    @lru_cache(maxsize=2**16)
    def inert(text: str) -> str:
        text = printable(text) if on_terminal else re.sub("\r\n?", "\n", text).replace("\0", "")
        return _FORMULA.sub("'", text.encode(errors="backslashreplace").decode())

    csv.writer(stream, lineterminator="\n").writerows(
        [inert(cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([header], rows)
    )


def _write_parquet(file: IO[bytes], header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = [pa.array([row[at] for row in rows]) for at in range(len(header))]
    pq.write_table(pa.table(columns, names=list(header)), file, write_page_checksum=True)


def _write_workbook(file: IO[bytes], header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    longest = max(len(c) for row in chain([header], rows) for c in row if isinstance(c, str))
    if len(rows) >= _SHEET_ROWS or len(header) > _SHEET_COLUMNS or longest > _CELL_LENGTH:
        raise InputError(
            "the table, or a cell, is too large for a workbook; write .parquet or .csv"
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("fedcp")

    def cell_of(value: Any) -> Any:
        exact = type(value) is float and math.isfinite(value)
        # A workbook has no infinity, and would round a long whole number.
        if not (isinstance(value, str | float) or (type(value) is int and abs(value) >= 10**15)):
            return value
        cell = WriteOnlyCell(sheet, _UNSAFE.sub(lambda c: f"_x{ord(c[0]):04X}_", str(value)))
        cell.data_type = "n" if exact else "s"  # openpyxl would drop a digit, or run =A1
        return cell

    for row in chain([header], rows):
        sheet.append(list(map(cell_of, row)))
    book.save(file)


_TYPED = {".parquet": _write_parquet, ".pq": _write_parquet, ".xlsx": _write_workbook}
