"""Checking class probabilities, and matching labels to classes by value."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..validation import Floats, Ints, as_array, as_floats
from .categories import finder, value_of

__all__ = [
    "ClassPositions",
    "as_labels",
    "as_probabilities",
    "class_position",
    "extra_columns",
    "from_risks",
    "is_one_column",
    "label_positions",
]

_STATISTIC = re.compile(r"(adj(usted)?[_.]?)?val(ue)?s?([_.]?adj(usted)?)?|adj(usted)?", re.I)
_CHUNK = 8192  # rows checked at a time, so that all three checks read them from the cache


class ClassPositions(np.ndarray):
    """Labels that are known to be positions among the classes, and so are not matched by name."""

    @classmethod
    def of(cls, positions: ArrayLike) -> "ClassPositions":
        return np.asarray(positions, dtype=np.int64).view(cls)


def _array_row(row: int) -> str:
    return f"row {row} (counting from 0)"


def as_probabilities(
    values: ArrayLike,
    classes: Sequence[str] | None = None,
    *,
    locate: Callable[[int], str] = _array_row,
) -> Floats:
    """Return checked (rows, classes) probabilities. `locate` names a row in an error.

    A data frame's columns are matched to `classes` by name, with or without the `p_` prefix.
    Rows need only sum to 1 within what rounding to two decimals can cause.
    """
    array = as_floats(_in_class_order(values, classes), "probabilities")
    if array.ndim != 2 or array.shape[1] < 2:
        raise InputError(
            "probabilities must have a row for each case and a column for each of two or more "
            f"classes, not the shape {array.shape}; for one class's risks, give positive="
        )
    width = array.shape[1]
    if classes is not None and width != len(classes):
        raise InputError(f"probabilities have {width} columns for {len(classes)} classes")
    ones, slack = np.ones(width), min(0.005 * width + 0.0051, 0.5)
    for start in range(0, len(array), _CHUNK):
        chunk = array[start : start + _CHUNK]
        if not (chunk.min() >= 0 and chunk.max() <= 1 + 1e-6):
            row, column = np.argwhere(~((chunk >= 0) & (chunk <= 1 + 1e-6)))[0]
            name = repr(f"p_{classes[column]}") if classes is not None else column
            raise InputError(
                f"{locate(start + int(row))}, column {name}: {chunk[row, column]:g} is not a "
                "probability between 0 and 1 (logits need a softmax first)"
            )
        sums = chunk @ ones
        if sums.min() < 1 - slack or sums.max() > 1 + slack:
            row = np.argmax(np.abs(sums - 1) > slack)
            raise InputError(
                f"{locate(start + int(row))}: the probabilities sum to {sums[row]:g}, not 1 "
                "(is a class's column missing?)"
            )
    return array


def class_position(name: object, classes: Sequence[str], what: str) -> int:
    """Return the position of the class that a setting names."""
    if (position := finder(classes)(str(name))) is None:
        raise InputError(f"{what} names {str(name)!r}, and the classes are {_some(classes)}")
    return position


def is_one_column(values: Any) -> bool:
    shape = values.shape if hasattr(values, "shape") else as_floats(values, "probabilities").shape
    return len(shape) == 1 or tuple(shape[1:]) == (1,)


def from_risks(
    risks: Floats, positive: str, classes: Sequence[str], locate: Callable[[int], str] = _array_row
) -> Floats:
    """Return two classes' probabilities, from that of the `positive` one."""
    if len(classes) != 2:
        raise InputError(f"a lone risk suits two classes, and there are {_some(classes)}")
    if (bad := ~((risks >= 0) & (risks <= 1))).any():
        row = int(bad.argmax())
        raise InputError(f"{locate(row)}: {risks[row]:g} is not a risk between 0 and 1")
    second = class_position(positive, classes, "positive")
    return np.column_stack((1 - risks, risks) if second else (risks, 1 - risks))


def _in_class_order(values: Any, classes: Sequence[str] | None) -> Any:
    if classes is None or not hasattr(values, "columns"):
        return values
    names = list(values.columns)
    unnamed = names == list(range(len(names)))
    if unnamed and set(map(value_of, classes)) != set(map(str, names)):
        return values
    prefixed = [name for name in names if str(name).startswith("p_")]
    find = finder(classes)
    for columns, skip in ((prefixed, 2), (names, 0)):
        found = {find(str(name)[skip:]): name for name in columns}
        others = [str(name) for name in columns if find(str(name)[skip:]) is None]
        complete = len(found.keys() - {None}) == len(columns) - len(others) == len(classes)
        if complete and (skip or not others):
            if others:
                warn(f"the column {_some(others)} matches none of the classes, and is left out")
            return values[[found[position] for position in range(len(classes))]]
    positional = [str(position) for position in range(len(classes))]
    if unnamed or (list(classes) == positional and not prefixed):
        return values  # one side has no names to match
    raise InputError(
        f"the probability columns {_some(map(str, names))} do not match "
        f"the classes {_some(classes)}"
    )


def extra_columns(outputs: Floats, names: Sequence[str], labels: Iterable[str]) -> list[int]:
    """Return the positions of columns that are named like a class and are none, as p_value is.

    No label names such a column, and the others sum to 1, or to 100, better without it.
    """

    def error(sums: Floats) -> Floats:
        return np.minimum(np.abs(sums - 1), np.abs(sums / 100 - 1)).mean(axis=0)

    outputs, labelled = np.nan_to_num(outputs).clip(-1e9, 1e9), set(map(finder(names), labels))
    spare = [position for position in range(len(names)) if position not in labelled]
    extra = [position for position in spare if _STATISTIC.fullmatch(names[position])]
    sums = np.delete(outputs, extra, axis=1).sum(axis=1)
    while len(outputs) and (spare := [position for position in spare if position not in extra]):
        errors = error(sums[:, None] - outputs[:, spare])
        if errors.min() > 0.75 * error(sums) - 1e-6:  # rounding can give a smaller gain
            break
        extra.append(spare[errors.argmin()])
        sums = sums - outputs[:, extra[-1]]
    kept = len(names) - len(extra)
    rounding = 0.0025 * kept  # the most that two decimals cause, on average
    return extra if len(outputs) and kept >= 2 and error(sums) <= rounding else []


def as_labels(labels: Any) -> np.ndarray:
    """Convert labels of any container to an array."""
    try:
        return np.asarray(as_array(labels))
    except ValueError:
        raise InputError("labels must hold one value a row") from None


def _hot_columns(one_hot: ArrayLike) -> Ints:
    marks = as_floats(one_hot, "one-hot labels")
    if (bad := ~(np.isin(marks, (0, 1)).all(axis=1) & (marks.sum(axis=1) == 1))).any():
        raise InputError(
            f"{_array_row(int(bad.argmax()))}: labels with a column for each class must be "
            "one-hot, with one 1 among zeros"
        )
    return marks.argmax(axis=1)


def label_positions(
    labels: ArrayLike, classes: Sequence[str], *, rows: int, what: str = "label"
) -> Ints:
    """Return each label's position among `classes`."""
    array = as_labels(labels)
    if what == "label" and array.shape == (rows, len(classes)):
        return _hot_columns(_in_class_order(labels, classes))
    if array.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{what}s have the shape {array.shape}, and there are {rows} rows")
    array = array.reshape(-1)
    if isinstance(labels, ClassPositions):
        return array
    if array.dtype.kind == "b" and finder(classes)("True") is None:
        array = array.astype(np.int64)
    if array.dtype.kind in "iu" and rows and array.min() >= 0 and array.max() < 2 * len(classes):
        distinct, codes = np.arange(int(array.max()) + 1), array  # small whole numbers need no sort
    else:
        distinct, codes = np.unique(
            array.astype(str) if array.dtype.kind in "OS" else array, return_inverse=True
        )
    find = finder(classes)
    found = [find(str(label)) for label in distinct]
    positions = np.array([-1 if p is None else p for p in found], dtype=np.int64)[codes]
    if rows and positions.min() < 0:
        row = int(positions.argmin())
        known = f"classes {_some(classes)}; classes= names the probability columns"
        raise InputError(
            f"{_array_row(row)}: the {what} {str(array[row])!r} is not one of the "
            + (known if what == "label" else f"{what}s {_some(classes)}")
        )
    return positions


def _some(names: Iterable[str], most: int = 12) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
