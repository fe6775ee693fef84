"""The rows that a local calibrator reads, and pseudo-random keys that follow from their content."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...common.errors import InputError
from ...common.tables.columns import Texts
from ...common.validation import Bools, Floats, Ints, as_floats, as_vector
from ..fingerprints import Keys, mixed

__all__ = ["Keys", "Rows", "Texts", "content_keys"]


@dataclass(frozen=True, eq=False)
class Rows:
    """One row a case; see `from_arrays`. A blank number is NaN. No value depends on another row.

    Classification is held as a regression of the label's score, 1 − p(label), whose prediction
    is 0. The set then holds each class whose score lies in the interval.

    Examples
    --------
    >>> len(Rows.from_arrays([1, 2, 3]))
    3
    """

    numeric: Floats
    categorical: Texts
    targets: Floats
    predictions: Floats | None = None
    probabilities: Floats | None = None
    groups: Texts | None = None
    persons: Texts | None = None
    labels: Floats | None = None  # positions among the classes

    @classmethod
    def from_arrays(
        cls, X: ArrayLike, y: ArrayLike | None = None, predictions: ArrayLike | None = None
    ) -> Self:
        """Take numeric features, in which NaN is a blank.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        y, predictions : array-like of shape (rows,), optional
            The targets, and a model's predictions of them.

        Returns
        -------
        Rows
            The cases.

        Examples
        --------
        >>> Rows.from_arrays([[1, 2], [3, None]], [5, 6])
        Rows(rows=2, features=2)
        """
        numeric = as_floats(X, "X")
        numeric = numeric[:, None] if numeric.ndim == 1 else numeric
        if numeric.ndim != 2 or np.isinf(numeric).any():
            raise InputError("X must have the shape (rows, columns), and hold no infinity")
        rows = len(numeric)
        return cls(
            numeric,
            np.empty((rows, 0), dtype=object),
            np.full(rows, np.nan) if y is None else as_vector(y, "y", rows=rows),
            None if predictions is None else as_vector(predictions, "predictions", rows=rows),
        )

    def __len__(self) -> int:
        return len(self.targets)

    def __repr__(self) -> str:
        features = self.numeric.shape[1] + self.categorical.shape[1]
        return f"Rows(rows={len(self)}, features={features})"

    def take(self, chosen: Any) -> Self:
        """Return a copy of the rows at these positions, or under this mask or slice."""
        taken: list[Any] = [c if c is None else c[chosen].copy() for c in vars(self).values()]
        return type(self)(*taken)

    @property
    def has_features(self) -> bool:
        return bool(self.numeric.shape[1] or self.categorical.shape[1])

    @property
    def related(self) -> bool:
        """Whether any person has several rows, which are then not exchangeable with others."""
        return self.persons is not None and len(set(self.persons)) < len(self)

    @property
    def complete(self) -> Bools:
        """Which rows have a target, and a prediction if the table has those."""
        known = ~np.isnan(self.targets)
        return known if self.predictions is None else known & ~np.isnan(self.predictions)

    def fingerprint(self) -> str:
        """Return a hash of the complete rows' features and targets, in any order."""
        keys = content_keys([self.numeric, self.categorical, self.targets])[self.complete]
        return f"{keys.sum():016x}"

    def keys(self) -> Keys:
        """Return a key for each row, from its content and from how many copies precede it.

        So identical rows get unrelated keys, and one more row adds one key and changes no other,
        but for a swap among identical rows.
        """
        ranks = self._ranks()
        order = np.argsort(ranks, kind="stable")
        copies = np.empty(len(self), dtype=np.uint64)
        copies[order] = np.arange(len(self)) - np.searchsorted(ranks[order], ranks[order])
        return mixed(content_keys(vars(self).values()) + mixed(copies))

    def unit_keys(self) -> Keys:
        """Return keys that are equal within a person, or else the rows' own."""
        return self.keys() if self.persons is None else content_keys([self.persons])

    def shuffled(self, seed: int = 0) -> Self:
        """Return the rows in an order that ignores the order given, each person's together."""
        keys = self.keys()
        units = keys if self.persons is None else self.unit_keys()
        return self.take(np.lexsort((self._ranks(), keys, mixed(units + np.uint64(seed % 2**64)))))

    def cut(self, count: int) -> tuple[Self, Self]:
        """Return about the first `count` of shuffled rows, and the rest, with no person in both."""
        if self.persons is not None and count < len(self):
            starts = np.flatnonzero(self.persons[1:] != self.persons[:-1]) + 1
            count = int(starts[np.abs(starts - count).argmin()]) if len(starts) else count
        return self.take(slice(count)), self.take(slice(count, None))

    def _ranks(self) -> Ints:
        """Rank the rows by exact content, so that nothing rests on hashes never colliding."""
        exact = (c if c.dtype == object else _bits(c) for c in _columns(vars(self).values()))
        columns = np.array([np.unique(column, return_inverse=True)[1] for column in exact])
        order, ranks = np.lexsort(columns), np.zeros(len(self), dtype=np.int64)
        ranks[order[1:]] = np.diff(columns[:, order]).any(axis=0).cumsum()
        return ranks


def content_keys(arrays: Iterable[np.ndarray | None], seed: int = 0) -> Keys:
    """Hash each row of these arrays, of numbers or of texts, which lie side by side."""
    columns = _columns(arrays)
    keys = mixed(np.full(len(columns[0]), seed % 2**64, dtype=np.uint64))
    for column in columns:
        keys = mixed(keys ^ _bits(column))
    return keys


def _columns(arrays: Iterable[np.ndarray | None]) -> list[np.ndarray]:
    return [column for array in arrays if array is not None for column in np.atleast_2d(array.T)]


def _bits(column: np.ndarray) -> Keys:
    if column.dtype != object:
        return np.where(np.isnan(column), np.inf, column + 0.0).view(np.uint64)  # −0 becomes 0
    digests = {
        text: int.from_bytes(hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:8])
        for text in set(column)
    }
    return np.array([digests[text] for text in column], dtype=np.uint64)
