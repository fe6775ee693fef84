"""Rows on their way to a learner. A user's own gets them as given, and ours get finite numbers."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError
from ....common.validation import Floats, as_array, as_floats, as_matrix
from ..inputs import column_names, fitted_columns, keep_names, training_rows

__all__ = ["Table", "TakesRows", "is_own", "stacked", "take"]

Table = Any  # an array, a sparse matrix, or a frame of pandas or polars


class TakesRows(BaseEstimator):
    """Checks training rows, and gives later rows the same columns and the same form."""

    _form: Table = None  # an empty table of the kind that a user's own learner was fitted on

    def _fit_rows(
        self, X: Any, y: ArrayLike, fit: Callable[[Table, Floats], None], *, as_given: bool
    ) -> Self:
        self.__dict__.pop("n_features_in_", None)  # unfitted until this fit succeeds
        table, targets = training_rows(X, y, _as_table if as_given else as_matrix)
        try:
            fit(table, targets)
        except Exception as error:
            if not _is_frame(table):
                raise
            try:  # a learner that is written for arrays gets a frame of numbers as one
                fit(table := as_matrix(table, "X"), targets)
            except Exception:
                raise error from error.__cause__
        self._form, self.n_features_in_ = take(table, []) if as_given else None, _width(table)
        keep_names(self, column_names(X))
        return self

    def _rows(self, X: Any) -> Table:
        if not hasattr(self, "n_features_in_"):  # the check below is slow
            check_is_fitted(self, "n_features_in_")
        X, form, columns = fitted_columns(self, X), self._form, self.n_features_in_
        if form is None:
            return as_matrix(X, "X", columns=columns)
        if (width := _width(table := _as_table(X, "X"))) != columns:
            raise InputError(f"X has {width} columns where {columns} are expected")
        if _is_frame(table) and type(table) is type(form) and column_names(X) == column_names(form):
            return table
        if sparse.issparse(form):
            return table if sparse.issparse(table) else type(form)(as_floats(table, "X"))
        array = _as_table(as_array(table), "X")
        if not _is_frame(form):
            return array
        cells = array.reshape(len(array), columns).T.tolist()
        return type(form)(dict(zip(form.columns, cells, strict=True)))


def is_own(learner: Any) -> bool:
    """Say whether a learner is the user's, or hands its rows to one that is."""
    return learner is not None and not getattr(learner, "_needs_numbers", False)


def take(table: Table, rows: Any) -> Table:
    """Return a copy of the rows at these positions."""
    rows = np.asarray(rows, dtype=np.intp)
    return _safe_indexing(table, rows) if _is_frame(table) else table[rows]


def stacked(upper: Table, lower: Table) -> Table:
    """Return the rows of one table above those of another of its kind."""
    if sparse.issparse(upper):
        return sparse.vstack([upper, lower], format=upper.format)
    if not _is_frame(upper):
        return np.concatenate([upper, lower])
    if hasattr(upper, "iloc"):
        import pandas

        return pandas.concat([upper, lower], ignore_index=True)
    import polars

    return polars.concat([upper, lower], how="vertical_relaxed")


def _is_frame(table: Any) -> bool:
    return hasattr(table, "columns") and (hasattr(table, "iloc") or hasattr(table, "vstack"))


def _width(table: Table) -> int:
    return table.shape[1] if len(table.shape) > 1 else 1


def _as_table(X: Any, name: str) -> Table:
    """Leave a frame, a sparse matrix or texts as they are. Numbers may be NaN."""
    if _is_frame(X):
        return X
    if sparse.issparse(X):
        return X if X.format in ("csr", "csc") else X.tocsr()  # others cannot give rows
    try:
        array = as_floats(X, name)
    except InputError:
        array = np.asarray(X, dtype=object)
    if array.ndim == 0:
        raise InputError(f"{name} must hold one row a case, not {X!r}")
    return array[:, None] if array.ndim == 1 and array.dtype != object else array
