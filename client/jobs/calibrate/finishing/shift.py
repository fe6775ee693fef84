"""Step 2 of docs/finishing.md: do this site's scores, given the label, look like the others'?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .....common.validation import Floats, Ints
from ....calibration import ShiftCheck
from .curves import Curves, posterior, sampling_covariance

__all__ = ["Shift", "measure_shift", "own_weight", "weigh_shifts"]

LEVEL = 0.01  # the check's rate of false alarms
# Below this p-value the own rows stand alone. Switching at LEVEL already would drop the others'
# rows just where the own rows are unusual by chance, which is where they mislead most.
DECISIVE = 1e-6
SHIFTS = np.array([0.0, 0.5, 1.5])  # how far a site may lie from the others, in log odds
PRIOR = np.array([0.6, 0.15, 0.25])  # how often each is expected
FEWEST = 2  # own rows expected on either side of an edge, for the normal law to serve there


class Shift(NamedTuple):
    """An estimate of how far the own scores of one stratum lie from the others', in log odds."""

    size: float
    variance: float

    @property
    def decisive(self) -> bool:
        return bool(chdtrc(1, self.size**2 / self.variance) < DECISIVE)


def measure_shift(others: Curves, own_counts: Ints) -> Shift | None:
    """Fit the shift by generalised least squares. None where the site has too few rows."""
    rows, typical = own_counts.sum(axis=1), others.typical
    above = rows[:, None] - own_counts.cumsum(axis=1)[:, :-1]
    usable = np.minimum(rows @ typical, rows @ (1 - typical)) >= FEWEST
    if not usable.any():
        return None
    # A class counts for less where the others' curve is less certain than the own rows' share.
    row_variance = typical * (1 - typical)
    trust = 1 / (1 + rows[:, None] * others.variance / row_variance)
    excess = (trust * (above - rows[:, None] * others.tails)).sum(axis=0)[usable]
    slope = (rows @ (trust * row_variance))[usable]  # the excess that a unit of shift gives
    each = sampling_covariance(typical) + rows[:, None, None] * others.covariance
    covariance = np.einsum("ki,kij,kj->ij", rows[:, None] * trust, each, trust)
    covariance += np.outer(rows @ trust, rows @ trust) * others.shared
    weights = np.linalg.solve(covariance[usable][:, usable], slope)
    information = weights @ slope
    return Shift(weights @ excess / information, 1 / information)


def weigh_shifts(shifts: Sequence[Shift | None]) -> tuple[ShiftCheck | None, Floats]:
    """Return one test of all strata together, and the site's chance of each of SHIFTS."""
    measured = [shift for shift in shifts if shift]
    if not measured:
        return None, PRIOR
    sizes, variances = np.transpose(measured)
    p_value = float(chdtrc(len(sizes), np.sum(sizes**2 / variances)))
    spreads = variances + SHIFTS[:, None] ** 2
    misfit = (sizes**2 / spreads + np.log(spreads)).sum(axis=1)
    return ShiftCheck(p_value, LEVEL, p_value < LEVEL), posterior(PRIOR, misfit)


def own_weight(
    chances: Floats, own_precision: Floats | float, other_variance: Floats | float
) -> Floats:
    """Return the own rows' inverse-variance weight, averaged over SHIFTS. All is in log odds."""
    odds = own_precision * np.add.outer(SHIFTS**2, other_variance)
    return chances @ (odds / (1 + odds))
