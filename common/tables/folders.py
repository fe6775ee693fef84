"""A folder of part files, as Spark, Hive, Dask and Arrow write one table."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..errors import InputError, warn
from ..text import printable
from .grid import NoRowsError, check_size
from .names import folded, listed, tidy
from .options import ReadOptions
from .sheet import Sheet

__all__ = ["read_folder"]

_NULL = "__HIVE_DEFAULT_PARTITION__"
_PART = re.compile(r"(part|chunk|shard|data|train|test)([\W_].*)?\d.*|[0-9a-f_-]{6,}|\d+", re.I)

Read = tuple[Sheet, ReadOptions]


def read_folder(folder: Path, options: ReadOptions, read: Callable[[Path], Read]) -> Read:
    """Join the parts, each `read` alone. A subfolder `key=value` gives its rows that column."""
    name, parts = printable(str(folder)), []
    try:
        for path in _files(folder):
            try:
                parts.append(read(path))
            except NoRowsError:
                continue
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if not parts:
        raise InputError(f"cannot read {name}: the folder has no file with rows")
    sheets, (first, found) = [sheet for sheet, _ in parts], parts[0]
    counts = [len(sheet.row_numbers) for sheet in sheets]
    check_size(name, rows=sum(counts))
    if found.format == "jsonl":  # where a part lacks the keys that none of its rows has
        keys = dict.fromkeys(key for _, own in parts for key in own.columns or ())
        found = replace(found, columns=tuple(keys))
    cells = _joined(sheets, folder, ragged=found.format == "jsonl")
    starts = np.cumsum([0, *counts[:-1]]).tolist()
    whole = Sheet(
        folder,
        cells,
        np.concatenate([sheet.row_numbers for sheet in sheets]),
        decimal=first.decimal,
        delimiter=first.delimiter,
        strict=first.strict,
        types=first.types,
        parts=[(start, sheet.path) for start, sheet in zip(starts, sheets, strict=True)],
    )
    names = [sheet.path.relative_to(folder).parts[0].split(".")[0] for sheet in sheets]
    sited = folded(options.site or "site") in map(folded, cells)
    if len(set(names)) > 1 and not (sited or all(map(_PART.fullmatch, names))):
        warn(
            f"{name} is read as one site's table, from {listed(dict.fromkeys(names))}. If these "
            "are sites, give the files themselves, or --site-column"
        )
    return whole, found


def _files(folder: Path) -> Iterator[Path]:
    """Yield the files of data, with part 9 before part 10. Hidden files and markers are none."""

    def order(path: Path) -> tuple[str, str]:
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name), path.name

    for path in sorted(folder.iterdir(), key=order):
        if path.name in ("_delta_log", ".hoodie"):
            raise InputError(
                f"{printable(str(folder))} is a Delta or Hudi table, whose files may hold deleted "
                "rows; export it as plain Parquet"
            )
        if path.name.startswith(".") or (path.name.startswith("_") and "=" not in path.name):
            continue
        if path.is_dir() and not path.is_symlink():
            yield from _files(path)
        else:
            yield path


def _joined(sheets: Sequence[Sheet], folder: Path, *, ragged: bool) -> dict[str, Any]:
    import pyarrow as pa

    parts, first = [], (sheets[0], _partitions(sheets[0].path, folder))
    for sheet in sheets:
        partitions, rows = _partitions(sheet.path, folder), len(sheet.row_numbers)
        odd = partitions.keys() ^ first[1].keys()
        if odd := odd if ragged else odd | (sheet.cells.keys() ^ first[0].cells.keys()):
            raise InputError(
                f"{printable(str(sheet.path))} and {printable(str(first[0].path))} are not parts "
                f"of one table: only one has the column {listed(sorted(odd))}"
            )
        constants = {k: pa.chunked_array([pa.repeat(v, rows)]) for k, v in partitions.items()}
        parts.append(
            {**sheet.cells, **{k: v for k, v in constants.items() if k not in sheet.cells}}
        )
    cells = {}
    for column in dict.fromkeys(column for part in parts for column in part):
        pieces = [
            part[column]
            if column in part
            else pa.chunked_array([pa.repeat("", len(s.row_numbers))])
            for part, s in zip(parts, sheets, strict=True)
        ]
        if len({piece.type for piece in pieces}) > 1:  # never at a site, whose types are set
            pieces = [piece.cast(pa.string()).fill_null("") for piece in pieces]
        cells[column] = pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])
    return cells


def _partitions(path: Path, folder: Path) -> dict[str, str]:
    steps = (step.encode(errors="replace").decode() for step in path.relative_to(folder).parts[:-1])
    pairs = (step.split("=", 1) for step in steps if "=" in step[1:])
    return {tidy(unquote(key)): tidy(unquote(value)) * (value != _NULL) for key, value in pairs}
