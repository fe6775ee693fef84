"""JSON Lines: one object on each line. A key is a column, and a key inside another is `a.b`."""

import io
import json
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from .cells import cell_text
from .grid import Grid, NoRowsError, check_size, gather
from .header import Header, Record
from .names import listed, shown, tidy
from .options import ReadOptions

__all__ = ["read_json_lines"]


def read_json_lines(data: bytes, name: str, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Return the cells of UTF-8 text. A row may lack a key, and has none beyond `columns`."""
    names = list(options.columns or ())
    positions = {column: position for position, column in enumerate(names)}
    records: list[Record] = []
    for row, cells in _objects(data, name, options.decimal or "."):
        for key in (key for key in cells if key not in positions):
            if options.columns is not None:
                raise InputError(
                    f"{name}, row {row} has the key {shown(key)}, and reading.columns has only "
                    f"{listed(names)}. Export the file as before, or change the config"
                )
            positions[key] = len(names)
            names.append(key)
            check_size(name, columns=len(names))
        records.append((row, [cells.get(key, "") for key in names]))
    if not any(names):
        raise NoRowsError(f"{name} has no rows of data")
    return gather(records, Header(0, names, 0), name, delimited=False), options


class _Pairs(list[tuple[str, Any]]):
    """An object's keys and values. A dict would hide a repeated key."""


def _objects(data: bytes, name: str, mark: str) -> Iterator[tuple[int, dict[str, str]]]:
    decoder = json.JSONDecoder(object_pairs_hook=_Pairs)
    for row, line in enumerate(io.BytesIO(data), start=1):
        if line.isspace():
            continue
        try:
            if not isinstance(pairs := decoder.decode(line.decode()), _Pairs):
                raise ValueError
            cells = list(_flat(pairs, "", mark))
        except (ValueError, RecursionError):
            raise InputError(
                f"{name}, row {row} is not one whole JSON object; JSON is read only as JSON Lines, "
                "with one case on each line"
            ) from None
        if len(named := dict(cells)) < len(cells):
            raise InputError(f"{name}, row {row} has a key twice; delete one")
        yield row, named


def _flat(pairs: _Pairs, prefix: str, mark: str) -> Iterator[tuple[str, str]]:
    for key, value in pairs:
        if isinstance(value, _Pairs):
            yield from _flat(value, f"{prefix}{key}.", mark)
        else:
            yield tidy(_encodable(prefix + key)), _encodable(cell_text(value, mark))


def _encodable(text: str) -> str:
    """Spell out half a surrogate pair, which JSON can hold and UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
