"""Cells that hold a vector, as Python, numpy, torch, R, SQL and Spark print one."""

import re

import numpy as np

from ..errors import InputError
from ..validation import Floats
from .names import shown
from .table import Table

__all__ = ["read_vectors", "vector_of"]

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_GAP = r"\s*[,;|]\s*|\s+"
_SCALAR = re.compile(r"np\.float\d+\(([^()]*)\)")
_DENSE = re.compile(
    rf"(?:[A-Za-z.]+\()?[\[({{\s]*({_NUMBER}(?:(?:{_GAP}){_NUMBER})*)[\])}}\s]*"
    r"(?:(?<=[\]\s]),\s*[a-z_]+=.*\))?",  # as in tensor([0.1, 0.9], device='cuda:0')
    re.S,
)
_SPARSE = re.compile(r"\(([0-9]{1,5}), ?\[([0-9, ]*)\], ?(\[.*\])\)")


def read_vectors(table: Table, column: str, width: int) -> Floats:
    """Return (rows, width) numbers. Each cell is read alone, and its decimal mark is a point."""
    vectors = np.empty((len(table), width))
    for row, text in enumerate(table.texts(column)):
        vector = vector_of(text)
        if vector is None or len(vector) != width:
            lone = vector is not None and len(vector) == 1
            raise InputError(
                f"{table.locate(row)}, column {shown(column)}: {shown(text)} is not a vector of "
                f"{width} number(s), one for each class"
                + lone
                * "; name a lone risk with --risk-column and --positive"
            )
        vectors[row] = vector
    if not (finite := np.isfinite(vectors).all(axis=1)).all():
        place = table.locate(int(finite.argmin()))
        raise InputError(f"{place}, column {shown(column)}: a number is not finite")
    return vectors


def vector_of(text: str) -> list[float] | None:
    """Return the numbers of a cell, or None if it holds anything else.

    >>> vector_of("[0.25 0.75]"), vector_of("(3,[1],[1.0])"), vector_of("[0.1 ... 0.2]")
    ([0.25, 0.75], [0.0, 1.0, 0.0], None)
    """
    if sparse := _SPARSE.fullmatch(text):  # Spark's size, positions and values
        size, places = int(sparse[1]), re.findall("[0-9]+", sparse[2])
        values = [] if sparse[3] == "[]" else vector_of(sparse[3])
        if values is None or len(values) != len(places):
            return None
        entries = dict(zip(places, values, strict=True))
        dense = [entries.pop(str(at), 0.0) for at in range(size)]
        return None if entries else dense
    match = _DENSE.fullmatch(_SCALAR.sub(r"\1", text) if "np." in text else text)
    return list(map(float, re.split(_GAP, match[1]))) if match else None
