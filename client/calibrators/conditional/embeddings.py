"""Maps from covariates to the low-dimensional points that the kernel compares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from ....common.errors import InputError
from ....common.validation import (
    Floats,
    as_matrix,
    as_vector,
    check_choice,
    check_count,
    check_fraction,
)
from ..inputs import as_points, column_names, fitted_columns, keep_names
from ..kernels import squared_norms

__all__ = ["EMBEDDINGS", "CentredLogRatio", "Embedding", "TopicProportions", "needs_fitting"]

EMBEDDINGS = ("identity", "pca", "plsi", "clr", "plsi_clr")
_TOPIC_FLOOR = 0.01  # estimated proportions below this are mostly noise, which a log would magnify


@dataclass(eq=False, repr=False)
class CentredLogRatio(TransformerMixin, BaseEstimator):
    """The log of each part of a composition, less the row's mean log.

    Parameters
    ----------
    floor : float, optional
        Shares below it are raised to it. With no floor only zeros are, to 0.001 / parts.

    Examples
    --------
    >>> CentredLogRatio().fit_transform([[1, 1, 8]]).round(3)
    array([[-0.693, -0.693,  1.386]])
    """

    floor: float | None = None

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Note the number of parts; there is nothing to learn.

        Parameters
        ----------
        X : array-like of shape (rows, parts)
            Counts or shares.
        y : None
            Ignored.

        Returns
        -------
        Self
            The transformer.

        Examples
        --------
        >>> CentredLogRatio().fit([[1, 1, 8]]).n_features_in_
        3
        """
        self.n_features_in_ = _shares(X).shape[1]
        keep_names(self, column_names(X))
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the log-ratios of rows of counts or shares.

        Parameters
        ----------
        X : array-like of shape (rows, parts)
            Counts or shares.

        Returns
        -------
        ndarray of shape (rows, parts)
            Rows that sum to 0.

        Examples
        --------
        >>> CentredLogRatio().transform([[1, 4]]).round(3)
        array([[-0.693,  0.693]])
        """
        shares = _shares(fitted_columns(self, X), getattr(self, "n_features_in_", None))
        if self.floor is None:
            logs = np.log(np.where(shares > 0, shares, 1e-3 / shares.shape[1]))
        else:
            logs = np.log(np.maximum(shares, check_fraction(self.floor, "floor")))
        return logs - logs.mean(axis=1, keepdims=True)


@dataclass(eq=False, repr=False)
class TopicProportions(TransformerMixin, BaseEstimator):
    """Probabilistic latent semantic indexing (pLSI), by an SVD and vertex hunting.

    The rows' singular vectors fill a simplex whose corners are the pure topics. Successive
    projection finds the corners, and a row's proportions are its barycentric coordinates.

    Parameters
    ----------
    n_components : int
        The number of topics.

    Examples
    --------
    >>> TopicProportions(2).fit_transform([[9, 0, 0], [0, 5, 5], [2, 1, 1]]).round(2)[2]
    array([0.5, 0.5])
    """

    n_components: int = 3

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn the topics from rows of counts or frequencies.

        Parameters
        ----------
        X : array-like of shape (rows, words)
            Counts or frequencies.
        y : None
            Ignored.

        Returns
        -------
        Self
            The fitted transformer. `vertices_` lists the rows taken as pure topics.

        Examples
        --------
        >>> sorted(TopicProportions(2).fit([[9, 0], [1, 1], [0, 5]]).vertices_.tolist())
        [0, 2]
        """
        shares = _shares(X)
        left, singular, right = _leading_directions(shares, self.n_components)
        if singular[-1] <= 1e-10 * singular[0]:
            raise InputError(f"X holds fewer than {self.n_components} topics; lower n_components")
        remaining, vertices = left.copy(), []
        for _ in singular:
            vertices.append(int(squared_norms(remaining).argmax()))
            corner = remaining[vertices[-1]] / np.linalg.norm(remaining[vertices[-1]])
            remaining -= np.outer(remaining @ corner, corner)
        self.vertices_ = np.array(vertices)
        self.loadings_ = (right.T / singular) @ np.linalg.inv(left[vertices])
        self.n_features_in_ = shares.shape[1]
        keep_names(self, column_names(X))
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return each row's topic proportions, which sum to 1.

        Parameters
        ----------
        X : array-like of shape (rows, words)
            Counts or frequencies.

        Returns
        -------
        ndarray of shape (rows, n_components)
            The proportions.

        Examples
        --------
        >>> TopicProportions(2).fit([[9, 0], [0, 5]]).transform([[3, 3]]).round(2)
        array([[0.5, 0.5]])
        """
        check_is_fitted(self)
        return _proportions(fitted_columns(self, X), self.loadings_)


def needs_fitting(embedding: Any) -> bool:
    """Say whether an embedding learns from rows, which then cannot calibrate too."""
    if isinstance(embedding, str):
        return check_choice(embedding, "embedding", EMBEDDINGS) not in ("identity", "clr")
    if not (hasattr(embedding, "fit") and hasattr(embedding, "transform")):
        raise InputError(
            f"embedding must be one of {', '.join(EMBEDDINGS)} or a scikit-learn transformer, "
            f"not {embedding!r}"
        )
    return not isinstance(embedding, FrozenEstimator | CentredLogRatio)


@dataclass(frozen=True)
class Embedding:
    """A fitted embedding: the name and arrays of a built-in one, or a user's transformer."""

    name: str
    matrix: Floats | None = None
    centre: Floats | None = None
    transformer: Any = None

    @classmethod
    def learn(cls, embedding: Any, X: Any, scores: Floats | None, components: int) -> "Embedding":
        """Fit the embedding that a calibrator's parameter names."""
        if not needs_fitting(embedding):
            if isinstance(embedding, str):
                return cls(embedding)
            return cls("transformer", transformer=embedding)
        if not isinstance(embedding, str):
            return cls("transformer", transformer=clone(embedding).fit(X, scores))
        if embedding != "pca":
            return cls(embedding, TopicProportions(components).fit(X).loadings_)
        points = as_points(X)
        centre = points.sum(axis=0) / max(1, len(points))
        return cls("pca", _leading_directions(points - centre, components)[2].T, centre)

    def __call__(self, X: Any) -> Floats:
        """Return the embedded rows."""
        if self.name == "transformer":
            return as_points(self.transformer.transform(X), name="the embedding of X")
        if self.name == "clr":
            return CentredLogRatio().transform(X)
        if self.matrix is None:
            return as_points(X)
        # One memory layout, so that a saved and reopened embedding rounds in the same way.
        matrix = np.ascontiguousarray(self.matrix)
        if self.centre is not None:
            return (as_points(X, columns=len(matrix)) - self.centre) @ matrix
        proportions = _proportions(X, matrix)
        if self.name == "plsi":
            return proportions
        return CentredLogRatio(_TOPIC_FLOOR).transform(proportions)

    def get_state(self) -> dict[str, Any]:
        if self.name not in EMBEDDINGS:
            raise InputError(
                f"a calibrator whose embedding is a {type(self.transformer).__name__} cannot be "
                f"saved; use one of {', '.join(EMBEDDINGS)}, or transform X before calibrating"
            )
        return {"name": self.name, "matrix": self.matrix, "centre": self.centre}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], width: int) -> Self:
        if not needs_fitting(name := check_choice(state["name"], "embedding", EMBEDDINGS)):
            return cls(name)
        matrix = as_matrix(state["matrix"], "the embedding", columns=width)
        centre = as_vector(state["centre"], "centre", rows=len(matrix)) if name == "pca" else None
        return cls(name, matrix, centre)


def _shares(X: ArrayLike, columns: int | None = None) -> Floats:
    counts = as_points(X, columns=columns)
    if (counts < 0).any():
        row, column = np.argwhere(counts < 0)[0]
        raise InputError(
            f"X must hold counts or shares, but is negative at row {row}, column {column} "
            "(counting from 0)"
        )
    totals = counts.sum(axis=1, keepdims=True)
    if (totals == 0).any():
        raise InputError(f"X is all zero at row {totals.argmin()} (counting from 0)")
    return counts / totals


def _proportions(X: ArrayLike, loadings: Floats) -> Floats:
    weights = np.maximum(_shares(X, len(loadings)) @ loadings, 0)
    weights[~weights.any(axis=1)] = 1  # a row of unseen words says nothing of its topics
    return weights / weights.sum(axis=1, keepdims=True)


def _leading_directions(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    if check_count(count, "n_components") > min(matrix.shape):
        raise InputError(
            f"n_components is {count}, but the embedding has only {len(matrix)} rows of "
            f"{matrix.shape[1]} columns to learn from"
        )
    if min(matrix.shape) > max(100, 10 * count):
        from sklearn.utils.extmath import randomized_svd

        return randomized_svd(matrix, count, n_iter=7, random_state=0)
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :count], singular[:count], right[:count]
