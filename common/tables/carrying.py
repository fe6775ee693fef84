"""Carrying a table's own columns into an output."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from ..errors import InputError
from .names import folded
from .table import Table

__all__ = ["carried"]

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")  # not 007, nor a number too long for a spreadsheet
_FRACTION = re.compile(r"-?(0|[1-9][0-9]*)([.,][0-9]+|([.,][0-9]+)?[eE][-+][0-9]+)")


def carried(
    table: Table,
    columns: Sequence[str],
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    typed: bool,
    as_text: str | None = None,
) -> tuple[list[str], Iterable[Sequence[Any]]]:
    """Put `columns` before an output's own. A name that the output has too gets `input_` in front.

    Cells stay as they are written, unless the output is `typed`. The column `as_text` stays so
    even then, unless its file stores a type.
    """
    names, taken = [], {*map(folded, header)}
    for column in columns:
        name = column
        while folded(name) in taken or (name != column and name in columns):
            name = f"input_{name}"
        names.append(name)
    cells = [_values(table, column, typed, column != as_text) for column in columns]
    kept = zip(zip(*cells, strict=True), rows, strict=True)
    return [*names, *header], ([*own, *row] for own, row in kept)


def _values(table: Table, column: str, typed: bool, infer: bool) -> list[Any]:
    import pyarrow as pa
    import pyarrow.compute as pc

    cells, stored = table.stored(column)
    if typed and cells.type != "string":
        return cells.to_pylist()
    texts = table.texts(column)
    if (
        typed
        and stored
        and re.fullmatch(r"integer|bool|date\d+\[\w+\]|timestamp\[[mu]?s\]", stored)
    ):
        with suppress(pa.ArrowInvalid, ValueError, OverflowError):
            kind = pa.type_for_alias("int64" if stored == "integer" else stored)
            return pc.if_else(pc.equal(cells, ""), None, cells).cast(kind).to_pylist()
    if not (typed and infer) or stored or not (filled := {*texts} - {"", "NA"}):
        return texts
    if all(map(_WHOLE.fullmatch, filled)):
        return [int(text) if text in filled else None for text in texts]
    if all(_WHOLE.fullmatch(text) or _FRACTION.fullmatch(text) for text in filled):
        with suppress(InputError):
            values = table.numbers(column, allow_missing=True).tolist()
            numbers = [v if text in filled else None for text, v in zip(texts, values, strict=True)]
            if len({*numbers} - {None}) == len(filled):  # or else 1.1 and 1.10 are two codes
                return numbers
    return texts
