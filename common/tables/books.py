"""Opening a workbook: xlsx with openpyxl, which knows cells' formats, and others with calamine."""

import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from xml.parsers import expat

from ..errors import InputError
from .cells import cell_text, percent_text
from .grid import check_size

__all__ = ["Page", "open_book"]

_STRICT = re.compile(rb'(?<=["\'])http://purl\.oclc\.org/ooxml/(\w+)/')
_ODS_PERCENTAGE = re.compile(rb'office:value-type="percentage" office:value="([^"]+)"')


@dataclass(frozen=True, eq=False)
class Page:
    """One sheet. `rows` takes the positions of the columns whose percentages keep their sign."""

    title: str
    visible: bool
    rows: Callable[[Collection[int]], Iterator[list[str]]]
    check: Callable[[], None] = lambda: None


def open_book(data: bytes, name: str, form: str, mark: str) -> list[Page]:
    """Return the sheets, whose numbers are spelled with the decimal `mark`."""
    if form == "xlsx":
        return _with_openpyxl(data, name, mark)
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def signed(cell: re.Match[bytes]) -> bytes:
        text = percent_text(float(cell[1]), mark).encode()
        return b'office:value-type="string" office:string-value="%s"' % text

    if form == "ods":  # calamine would not tell 5% from 0.05
        data = _rewritten(data, partial(_ODS_PERCENTAGE.sub, signed))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(title: str, _: Collection[int]) -> Iterator[list[str]]:
        for values in book.get_sheet_by_name(title).to_python(skip_empty_area=False):
            yield [cell_text(value, mark) for value in values]

    return [
        Page(sheet.name, sheet.visible == SheetVisibleEnum.Visible, partial(rows, sheet.name))
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _with_openpyxl(data: bytes, name: str, mark: str) -> list[Page]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        strict = _STRICT.search(archive.read("_rels/.rels"))
    if strict:  # Strict Open XML has the usual cells under other namespaces
        usual = rb"http://schemas.openxmlformats.org/\1/2006/"
        data = _rewritten(data, partial(_STRICT.sub, usual))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def rows(sheet: Any, percents: Collection[int]) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
        for cells in sheet.iter_rows():
            yield [_text(cell, mark, at in percents) for at, cell in enumerate(cells)]

    return [
        Page(
            sheet.title,
            sheet.sheet_state == "visible",
            partial(rows, sheet),
            partial(_check_order, sheet, name),
        )
        for sheet in book.worksheets
    ]


def _rewritten(data: bytes, edit: Callable[[bytes], bytes]) -> bytes:
    """Return a zip file with each of its members edited."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        for member in old.namelist():
            new.writestr(member, edit(old.read(member)))
    return result.getvalue()


def _text(cell: Any, mark: str, percent: bool) -> str:
    value = cell.value
    if type(value) in (int, float):
        form = cell.number_format or ""
        if percent and "%" in re.sub(r'"[^"]*"|\\.', "", form):  # a quoted sign is only a label
            return percent_text(value, mark)
        if re.fullmatch("00+", form) and value == int(value):
            return cell_text(value, mark).zfill(len(form))
    if isinstance(value, str) and "_x" in value:  # XML cannot hold every character, as in _x000D_
        units = re.sub("_x([0-9A-Fa-f]{4})_", lambda escape: chr(int(escape[1], 16)), value)
        value = units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return cell_text(value, mark)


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
