"""Scaling that keeps the stability bound.

Scales taken from all rows would change with the test row, which no bound here allows for. So a
few pilot rows set them. Given those rows the map is fixed, and the other rows are exchangeable
with the test row. The pilot rows still train the learner; only their scores are left out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....common.errors import InputError
from ....common.validation import Bools, Floats, as_vector, check_positive
from ..saving import Vector

__all__: list[str] = []

_MOST_PILOT_ROWS = 200
_CLIP = 5.0  # standard deviations; a column that is rare in the pilot rows can lie far outside


def choose_pilot(rows: int, rng: np.random.RandomState) -> Bools:
    """Mark a random fifth of the rows, at least 2 and at most 200."""
    if rows < 2:
        raise InputError(f"standardizing takes at least 2 rows, not {rows}")
    pilot = np.zeros(rows, dtype=bool)
    pilot[rng.permutation(rows)[: min(max(rows // 5, 2), _MOST_PILOT_ROWS)]] = True
    return pilot


@dataclass(frozen=True)
class PilotScaling:
    """Z-scores the targets, and the features too, which it divides by √columns."""

    means: Vector
    deviations: Vector
    target_mean: float
    target_deviation: float

    @classmethod
    def of(cls, features: Floats, targets: Floats) -> Self:
        """Measure the pilot rows. A column that is constant in them keeps its unit."""
        table = np.column_stack([features, targets])
        means = table.mean(axis=0)
        deviations = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0, ddof=1), 1.0)
        if not (np.isfinite(deviations) & (deviations > 0)).all():
            raise InputError("X or y holds values too large or too small to standardize")
        return cls(means[:-1], deviations[:-1], float(means[-1]), float(deviations[-1]))

    def check(self, columns: int) -> None:
        """Refuse saved scales that cannot serve these columns."""
        for name in ("means", "deviations"):
            as_vector(getattr(self, name), name, rows=columns)
        check_positive(min(*self.deviations, self.target_deviation), "each deviation")

    def features(self, features: Floats) -> Floats:
        """Return rows of length near 1, and never above 5."""
        scaled = features - self.means
        scaled /= self.deviations
        scaled.clip(-_CLIP, _CLIP, out=scaled)
        scaled /= np.sqrt(len(self.means))
        return scaled

    def targets(self, targets: Floats) -> Floats:
        """Return targets in the learner's units."""
        return (targets - self.target_mean) / self.target_deviation

    def restore(self, values: Floats) -> Floats:
        """Return the learner's predictions in the user's units."""
        return values * self.target_deviation + self.target_mean
