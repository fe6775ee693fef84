"""Warnings about a band that was solved correctly and may still disappoint."""

import warnings

import numpy as np

from ....common.errors import FedcpWarning, InputError, SolverError
from .model import FactoredRows, FittedBand

__all__ = ["BandOutlierWarning", "BandRankWarning", "warn_if_capped", "warn_if_outlier"]

_FEWEST_ROWS = 8
_STANDS_OUT = 2.0
_WORTH_A_WARNING = 0.01  # the share of some k(x, x) that a capped factor misses


class BandOutlierWarning(FedcpWarning):
    """One training row sets the width of the whole band."""


class BandRankWarning(FedcpWarning):
    """A kernel's rank was capped, so the band is the best of a smaller family."""


def warn_if_capped(problem: FactoredRows) -> bool:
    """Return whether the rank cap cut a kernel short, and warn if it cut off much."""
    factors = {"mean": problem.mean, "variance": problem.variance}
    cuts = [
        f"the {role} kernel's factor misses up to {100 * factor.left_out:.2g}% of k(x, x)"
        for role, factor in factors.items()
        if factor is not None and factor.left_out > _WORTH_A_WARNING
    ]
    if cuts:
        warnings.warn(
            f"the rank was capped at {problem.family.max_rank}: {' and '.join(cuts)}. The band "
            "still holds every training row, and calibration stays valid. To miss less, "
            "raise max_rank or lower the kernel's gamma",
            BandRankWarning,
            stacklevel=3,
        )
    return any(factor is not None and factor.capped for factor in factors.values())


def warn_if_outlier(problem: FactoredRows, gamma: float, band: FittedBand) -> int | None:
    """Name the row, if there is one, without which the band is under half as wide.

    Only a row whose residual is twice every other's costs a second fit. Residuals are taken from
    a ridge fit, because the band's own mean moves towards an outlier until it no longer shows.
    """
    if problem.variance is None or len(problem.targets) < _FEWEST_ROWS:
        return None
    program = problem.program(gamma).normalised()
    distances = np.abs(program.residuals(program.pilot()))
    row = int(distances.argmax())
    copies = (problem.points == problem.points[row]).all(axis=1)
    others = ~(copies & (problem.targets == problem.targets[row]))
    if others.mean() < 0.75 or distances[row] <= _STANDS_OUT * distances[others].max():
        return None
    points = problem.points[others]
    try:
        without = FactoredRows(points, problem.targets[others], problem.family).fit(gamma).band
    except (InputError, SolverError):
        evidence = f"its residual is over {_STANDS_OUT:g} times every other row's"
    else:
        ratio = np.sqrt(band.variances(points)).mean() / np.sqrt(without.variances(points)).mean()
        if ratio <= _STANDS_OUT:
            return None
        evidence = f"it makes the band {ratio:.3g} times as wide before calibration"
    warnings.warn(
        f"row {row} (counting from 0) is an outlier that sets the whole band: {evidence}. "
        "Check that row, or fit without it",
        BandOutlierWarning,
        stacklevel=3,
    )
    return row
