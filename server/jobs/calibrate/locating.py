"""Finding where values lie, from noisy histograms, when no range is public."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.conformal.mixes import nonnegative_counts
from ....common.validation import Floats
from ...federation import NoisySum

__all__ = ["Spread", "wide_edges"]

_STANDS_OUT = 3.0  # deviations of the noise, above which a bin is taken to hold rows


def wide_edges(least: float, count: int) -> Floats:
    """Return `count` edges from `least` on, each four times the last, and a few far beyond."""
    near = least * 4.0 ** np.arange(count)
    return np.array([*near, *(near[-1] * np.array([1e1, 1e2, 1e4, 1e7]))])


@dataclass(frozen=True)
class Spread:
    """Noisy `counts` of rows, taken to lie evenly between neighbouring `ends`."""

    ends: Floats
    counts: Floats

    @classmethod
    def first(cls, edges: Floats, noisy: NoisySum) -> Self | None:
        """Keep the few of many bins that hold rows. None means that the noise drowns them all."""
        counts = np.where(noisy.values > _STANDS_OUT * noisy.sigma, noisy.values, 0)
        if not (held := np.flatnonzero(counts)).size:
            return None
        ends = np.array([min(1e4 * edges[0], 0), *edges, 1e4 * edges[-1]])
        return cls(ends[held[0] : held[-1] + 2], counts[held[0] : held[-1] + 1])

    def recounted(self, edges: Floats, noisy: NoisySum) -> Self:
        """Take a histogram whose `edges` were placed by this one."""
        ends = np.array([self.ends[0], *edges, self.ends[-1]])
        return type(self)(ends, nonnegative_counts(noisy.values))

    def quantiles(self, ranks: ArrayLike) -> Floats:
        cumulative = np.cumsum([0, *(self.counts + 1e-9 * self.counts.sum())])
        return np.interp(np.asarray(ranks), cumulative / cumulative[-1], self.ends)

    def crowded(self, finest: float) -> bool:
        """Whether a bin that is wider than `finest` holds a third of the rows."""
        return bool(((self.counts > self.counts.sum() / 3) & (np.diff(self.ends) > finest)).any())
