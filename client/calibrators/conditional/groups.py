"""Groups as linear features, and coverage by group or by region."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, as_array, as_vector, check_count
from ..inputs import as_points, draw_seed

__all__ = ["GroupCoverage", "coverage_by_group", "coverage_by_region", "group_indicators"]


class GroupCoverage(NamedTuple):
    """The share of a group's rows that were covered, with its binomial standard error."""

    rows: int
    coverage: float
    standard_error: float


def group_indicators(labels: Iterable[Hashable], groups: Iterable[Hashable]) -> Floats:
    """Return a column for each of `groups`, and a last one for any other label.

    The last column gives an unforeseen group an infinite cutoff, where it would otherwise get a
    cutoff with no linear part.

    Parameters
    ----------
    labels : iterable
        Each row's group.
    groups : iterable
        The groups that get a column, in order.

    Returns
    -------
    ndarray of shape (rows, groups + 1)
        Zeros and ones, to pass as `features`.

    Examples
    --------
    >>> group_indicators(["b", "z"], ["a", "b"])
    array([[0., 1., 0.],
           [0., 0., 1.]])
    """
    columns = {group: column for column, group in enumerate(dict.fromkeys(_labels(groups)))}
    positions = [columns.get(label, len(columns)) for label in _labels(labels)]
    indicators = np.zeros((len(positions), len(columns) + 1))
    indicators[np.arange(len(positions)), positions] = 1
    return indicators


def coverage_by_group(covered: ArrayLike, labels: Iterable[Hashable]) -> dict[Any, GroupCoverage]:
    """Return the coverage of each label's rows, in sorted order where labels can be sorted.

    Parameters
    ----------
    covered : array-like of bool
        Whether each row's set held its truth.
    labels : iterable
        Each row's group.

    Returns
    -------
    dict of GroupCoverage
        Each label's `rows`, `coverage` and `standard_error`.

    Examples
    --------
    >>> coverage_by_group([True, False, True], ["a", "a", "b"])["a"].coverage
    0.5
    """
    names = _labels(labels)
    hits = as_vector(covered, "covered", rows=len(names))
    if not np.isin(hits, (0, 1)).all():
        raise InputError("covered must hold True or False for each row")
    groups = list(dict.fromkeys(names))
    with suppress(TypeError):
        groups = sorted(groups)
    columns = {group: column for column, group in enumerate(groups)}
    positions = np.array([columns[name] for name in names], dtype=int)
    counts = np.bincount(positions)
    shares = np.bincount(positions, hits) / counts
    return {
        group: GroupCoverage(int(count), float(share), float(np.sqrt(share * (1 - share) / count)))
        for group, count, share in zip(groups, counts, shares, strict=True)
    }


def coverage_by_region(
    covered: ArrayLike, points: ArrayLike, regions: int = 10, *, random_state: Any = 0
) -> dict[tuple[float, ...], GroupCoverage]:
    """Split the points into k-means cells, and return the coverage of each, keyed by its centre.

    Parameters
    ----------
    covered : array-like of bool
        Whether each row's set held its truth.
    points : array-like of shape (rows, columns)
        Where the rows lie.
    regions : int
        The number of cells.
    random_state : int or generator, optional
        Seeds k-means.

    Returns
    -------
    dict of GroupCoverage
        Each cell's `rows`, `coverage` and `standard_error`.

    Examples
    --------
    >>> coverage_by_region([True, False, True], [0, 0, 9], 2)[(9.0,)].coverage
    1.0
    """
    from sklearn.cluster import KMeans

    matrix = as_points(points, name="points")
    if not matrix.size:
        raise InputError("points is empty")
    count = min(check_count(regions, "regions"), len(np.unique(matrix, axis=0)))
    cells = KMeans(count, n_init=3, random_state=draw_seed(random_state) % 2**32).fit(matrix)
    centres = [tuple(centre) for centre in cells.cluster_centers_.tolist()]
    return coverage_by_group(covered, [centres[cell] for cell in cells.labels_])


def _labels(labels: Iterable[Hashable]) -> list[Any]:
    """Return plain Python values, with None for every NaN, since NaN equals nothing."""
    try:
        if hasattr(labels, "shape"):
            labels = as_array(labels)
        values = [label.item() if isinstance(label, np.generic) else label for label in labels]
        set(values)
    except TypeError:
        raise InputError("labels must hold one number or text a row") from None
    return [None if isinstance(value, float) and np.isnan(value) else value for value in values]
