"""Telling a file's format by its content, whatever its name, and reading its cells."""

import re
from dataclasses import replace

from ..errors import InputError
from ..files.atomic import PathLike
from .decoding import as_utf8, read_bytes
from .delimited import read_delimited
from .grid import Grid, NoRowsError, check_size
from .json_lines import read_json_lines
from .options import ReadOptions
from .parquet import read_parquet
from .statistical import read_statistical
from .workbooks import read_workbook

__all__ = ["read_grid"]

# How each format starts, and its reader. Any other file is text.
_BINARY = {
    "ods": (rb"PK\x03\x04.{26}mimetype.{0,64}application/vnd\.oasis\.opendocument", read_workbook),
    "xlsx": (rb"PK\x03\x04", read_workbook),
    "xls": (rb"\xd0\xcf\x11\xe0", read_workbook),
    "parquet": (rb"PAR1\x15|PAR1.*PAR1\Z", read_parquet),
    "stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", read_statistical),
    "spss": (rb"\$FL[23]@\(#\)", read_statistical),
    "sas": (rb"\0{12}\xc2\xea\x81\x60", read_statistical),
    "xport": (rb"HEADER RECORD\*{7}LIB", read_statistical),
}
_NOT_READ = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed in a format other than gzip",
    rb"(?i)(%[^\n]*\n|\s){0,200}@relation\s": "an ARFF file",
    rb"%PDF-": "a PDF document",
    rb"\x93NUMPY|ARROW1|SQLite format|\x89HDF|\x80[\x02-\x05]": "in a program's binary format",
}
_OBJECT = re.compile(rb'\s*\{\s*["}]')
_MARKUP = re.compile(rb"\s*(\[\s*[\[{]|<\?xml|<!doctype|<html|<table)", re.I)
_BLANK = b' \t\n,;|"'
_MOST_BLANK = 1_200_000  # lines: more than a spreadsheet can leave below its data
_STRIDE = 2**18


def read_grid(
    path: PathLike, name: str, options: ReadOptions, strict: bool
) -> tuple[Grid, ReadOptions]:
    """Return a file's cells, and `options` with the format and layout that were found."""
    if not (data := read_bytes(path)):
        raise NoRowsError(f"{name} is empty")
    for form, (start, read) in _BINARY.items():
        if re.match(start, data, re.S):
            return read(data, name, _in_format(options, form, name))
    for start, kind in _NOT_READ.items():
        if re.match(start, data):
            raise InputError(f"{name} is {kind}; save the table as CSV, xlsx or Parquet")
    if options.format in _BINARY:
        _in_format(options, "text", name)
    how = "as reading.encoding in the site's config" if strict else "with --encoding"
    remedy = f"name the encoding {how}, such as cp1252, cp1250, cp1251, cp949 or gbk"
    data, encoding = as_utf8(data, name, options.encoding, remedy=remedy, strict=strict)
    if _blank_lines(data) > _MOST_BLANK:
        data = _without_blank_end(data, name, strict)
    options = replace(options, encoding=options.encoding or encoding)
    if _OBJECT.match(data):
        check_size(name, rows=data.count(b"\n"))
        return read_json_lines(data, name, _in_format(options, "jsonl", name))
    if _MARKUP.match(data):
        raise InputError(
            f"{name} holds JSON, HTML or XML; save the table as CSV, xlsx, Parquet or JSON Lines"
        )
    return read_delimited(data, name, _in_format(options, "text", name), strict)


def _in_format(options: ReadOptions, found: str, name: str) -> ReadOptions:
    if options.format not in (None, found):
        raise InputError(f"{name} has the format {found}, and reading.format is {options.format}")
    return replace(options, format=found)


def _blank_lines(data: bytes) -> int:
    """Estimate their number from samples, which costs an ordinary file no time."""
    samples = (data[start : start + 256] for start in range(0, len(data), _STRIDE))
    blank = sum(not line.strip(_BLANK) for part in samples for line in part.split(b"\n")[1:-1])
    return blank * _STRIDE // 256


def _without_blank_end(data: bytes, name: str, strict: bool) -> bytes:
    """Cut off a flood of blank lines at the end, and refuse one elsewhere: each would be a row."""
    if not (filled := len(data.rstrip(_BLANK))):
        raise NoRowsError(f"{name} is empty, but for blank lines")
    if not strict:  # at a site, blank rows may be the steps of a stream
        data = data[: data.find(b"\n", filled) + 1 or None]
    if _blank_lines(data) > _MOST_BLANK:
        raise InputError(f"{name} has more than a million blank lines; delete them")
    return data
