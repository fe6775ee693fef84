"""Do this site's scores, given the label, look like the other sites'?"""

import math
from dataclasses import dataclass

import numpy as np

from .....common.validation import Floats, Ints
from ....calibration import ShiftCheck
from .curves import ClassTails, sampling_covariance, shift_covariance, tidy

__all__ = ["DECISIVE", "LEVEL", "SHIFTS", "Agreement", "agreement", "shift_chances"]

LEVEL = 0.01
# Below this p-value the site stands alone. Switching at LEVEL already would drop the others' rows
# just where the own rows are unusual by chance, which is where they mislead most.
DECISIVE = 1e-6
# How far a site's own curves may lie from the others', in log odds, and how often each is expected.
SHIFTS = np.array([0.0, 0.2, 0.5, 1.5])
_PRIOR = np.array([0.5, 0.05, 0.25, 0.2])


@dataclass(frozen=True)
class Agreement:
    check: ShiftCheck | None  # None where the site has too few rows to test
    chances: Floats  # of each of SHIFTS, given the site's rows


def shift_chances(misfit: Floats) -> Floats:
    """Return the posterior chance of each of SHIFTS, from −2 × its log likelihood."""
    chances = _PRIOR * np.exp((misfit.min() - misfit) / 2)
    return chances / chances.sum()


def agreement(others: ClassTails, own_above: Ints, own_rows: Ints) -> Agreement:
    """Compare the site's counts above each edge with what its labels and the others predict."""
    typical = tidy(others.tails, others.pooled)
    excess = own_above - own_rows[:, None] * others.tails
    rows = own_rows[:, None, None].astype(np.float64)
    # With no shift, both samples tell how far the own counts can stray.
    both = others.rows[:, None] * others.tails.clip(0, 1) + own_above + others.pooled
    sampled = np.minimum.accumulate(both / (others.rows + own_rows + 1)[:, None], axis=1)
    null = rows * sampling_covariance(sampled) + rows**2 * others.covariance
    expected = own_rows @ typical
    usable = np.minimum(expected, own_rows.sum() - expected) >= 2
    if not usable.any():
        return Agreement(None, _PRIOR)

    slope = typical * (1 - typical)
    correlation = shift_covariance(np.full_like(others.pooled, 0.5), others.pooled) * 16
    # Each class counts by its information: less where the others know little about it.
    variance = np.einsum("kjj->kj", null)
    weight = own_rows[:, None] * slope / np.maximum(variance, 1e-300)
    loading = weight * own_rows[:, None] * slope
    total = (weight * excess).sum(axis=0)[usable]
    inside = np.ix_(usable, usable)
    # The class curves are centred on the pooled one, so they all share its error.
    shared = own_rows @ weight
    pooled_error = others.pooled_covariance + sampling_covariance(others.pooled) / (
        others.rows.sum() + 1
    )
    total_null = np.einsum("ki,kij,kj->ij", weight, null, weight)
    total_null = (total_null + np.outer(shared, shared) * pooled_error)[inside]
    total_null += 1e-9 * np.diag(np.diag(total_null))
    common = loading.sum(axis=0)
    shifted = ((np.outer(common, common) + loading.T @ loading) * correlation)[inside]

    covariances = total_null + SHIFTS[:, None, None] ** 2 * shifted
    misfit = np.linalg.solve(covariances, total[:, None])[..., 0] @ total
    misfit += np.linalg.slogdet(covariances)[1]

    # The test looks along the two directions in which a smooth shift would show most.
    whiten = np.linalg.inv(np.linalg.cholesky(total_null))
    directions = np.linalg.eigh(whiten @ shifted @ whiten.T)[1][:, -2:]
    statistic = float(((whiten @ total @ directions) ** 2).sum())
    one_edge = directions.shape[1] == 1
    p_value = math.erfc(math.sqrt(statistic / 2)) if one_edge else math.exp(-statistic / 2)
    return Agreement(ShiftCheck(p_value, LEVEL, p_value < LEVEL), shift_chances(misfit))
