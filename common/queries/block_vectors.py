"""A block's audit as one clipped vector: the source of a survey's sensitivity.

A row that is added or removed changes one block, and so *replaces* that block's vector by another.
The bound is therefore the diameter of the set of vectors, not their length. A vector has parts.
Each part lies in a set of known diameter, which holds zero, the vector of a failed or empty block.
It is weighted by √share / diameter, and the shares sum to 1, so any two vectors lie within 1.

- A mean x in [0, 1] is the point (x, 2x(1 − x)), less that of a public default. These points lie
  in the disc of diameter 1 around (½, 0), since (x − ½)² + 4x²(1 − x)² ≤ ¼ where x(1 − x) ≤ ¼.
  So the second number, which gives the spread between blocks, costs nothing.
- Shares of rows are non-negative and sum to at most 1: diameter √2.
- The groups' excess coverage is clipped to a ball.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..validation import Bools, Floats, Ints
from .base import UNIT

__all__ = ["Audit", "BlockVectors", "Scale"]


class Audit(NamedTuple):
    """One entry for each audited row. A row in no public group has the group −1."""

    covered: Bools
    sizes: Floats
    losses: Floats
    groups: Ints


class Scale(NamedTuple):
    """The range to which a block's mean is clipped, and the default that counts as zero."""

    low: float
    high: float
    default: float

    def unit(self, value: float) -> float:
        """Map the range onto [0, 1]."""
        return min(max((value - self.low) / (self.high - self.low), 0.0), 1.0)


class _Part(NamedTuple):
    length: int
    diameter: float
    share: float


@dataclass(frozen=True)
class BlockVectors:
    """`edges` cut the sizes into bins, each of which holds its lower edge."""

    coverage: Scale
    size: Scale
    loss: Scale
    edges: tuple[float, ...]
    groups: int
    group_radius: float

    @cached_property
    def _parts(self) -> dict[str, _Part]:
        parts = {
            "blocks": _Part(1, 1.0, 4),
            "coverage": _Part(2, 1.0, 40),
            "size": _Part(2, 1.0, 20),
            "loss": _Part(2, 1.0, 24),
            "histogram": _Part(len(self.edges) + 1, math.sqrt(2), 12),
        }
        if self.groups:
            parts["group_rows"] = _Part(self.groups, math.sqrt(2), 5)
            parts["group_excess"] = _Part(self.groups, 2 * self.group_radius, 20)
        return parts

    @cached_property
    def weights(self) -> Floats:
        """What each number is multiplied by, before it is rounded to fixed point."""
        lengths, diameters, shares = map(np.array, zip(*self._parts.values(), strict=True))
        return np.repeat(np.sqrt(shares / shares.sum()) / diameters, lengths)

    @property
    def diameter(self) -> float:
        """The largest distance between two vectors. Rounding adds at most 1 to each entry's."""
        return UNIT + math.sqrt(len(self.weights)) + 1

    def vector(self, audit: Audit) -> Ints:
        """Return a block's vector. An audit with no rows, or with a NaN, gives zeros."""
        rows = len(audit.covered)
        if not rows or np.isnan(audit.sizes).any() or np.isnan(audit.losses).any():
            return np.zeros(len(self.weights), dtype=np.int64)
        bins = np.searchsorted(self.edges, audit.sizes, side="right")
        values: list[ArrayLike] = [
            [1.0],
            _in_disc(self.coverage, audit.covered.mean()),
            _in_disc(self.size, audit.sizes.clip(0, self.size.high).mean()),
            _in_disc(self.loss, audit.losses.clip(0, rows * self.loss.high).mean()),
            np.bincount(bins, minlength=len(self.edges) + 1) / rows,
            *(self._by_group(audit) if self.groups else ()),
        ]
        return np.rint(UNIT * self.weights * np.concatenate(values)).astype(np.int64)

    def split(self, values: Floats) -> dict[str, Floats]:
        """Undo the weights of a sum of vectors, and name its parts."""
        ends = np.cumsum([part.length for part in self._parts.values()])
        return dict(zip(self._parts, np.split(values / self.weights, ends[:-1]), strict=True))

    def labels(self, groups: tuple[str, ...]) -> list[str]:
        """Name each number of a sum of vectors, and the weight that it was multiplied by."""
        means = ("coverage", "mean size", "mean loss")
        names = [
            "blocks",
            *(name for mean in means for name in (f"{mean}, less a default", f"spread of {mean}")),
            *(f"share of sizes from {edge:.4g}" for edge in (0, *self.edges)),
            *(f"share of rows in {group}" for group in groups),
            *(f"excess coverage in {group}" for group in groups),
        ]
        return [
            f"{name} (× {weight:.3g})" for name, weight in zip(names, self.weights, strict=True)
        ]

    def _by_group(self, audit: Audit) -> tuple[Floats, Floats]:
        named, rows = audit.groups >= 0, len(audit.groups)
        shares = np.bincount(audit.groups[named], minlength=self.groups) / rows
        hits = np.bincount(audit.groups[named & audit.covered], minlength=self.groups) / rows
        excess = hits - self.coverage.default * shares
        length = max(float(np.linalg.norm(excess)), self.group_radius)
        return shares, excess * self.group_radius / length


def _in_disc(scale: Scale, mean: float) -> list[float]:
    x, default = scale.unit(mean), scale.unit(scale.default)
    return [x - default, 2 * x * (1 - x) - 2 * default * (1 - default)]
