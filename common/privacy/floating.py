"""DP-SGD's randomness, from OpenSSL's cryptographic generator, which the system seeds.

The subsampled Gaussian's cost is proved for real numbers. These draws are floating point, so they
only approximate it: `noise.py` has the exact sampler that every other release uses.
"""

import math
import ssl
from typing import Protocol

import numpy as np

from ..validation import Floats, Ints

__all__ = ["SecureGaussian", "SecureUniform", "Uniform"]


class Uniform(Protocol):
    """A seeded numpy generator fits too. That is for simulation only."""

    def random(self, size: int, /) -> Floats: ...


class SecureUniform:
    """It takes no seed."""

    def random(self, size: int, /) -> Floats:
        """Return draws from the midpoints of 2⁵² equal cells of (0, 1)."""
        bits = np.frombuffer(ssl.RAND_bytes(8 * size), dtype=np.uint64) >> np.uint64(12)
        return (bits + 0.5) * 2.0**-52


class SecureGaussian:
    """Gaussian noise, rounded to whole numbers. It takes no seed.

    On whole `values`, that is the Gaussian mechanism followed by rounding, which costs nothing and
    drops the low bits that attacks on floating point read. Each draw is the sum of two: one alone
    has gaps in its tails, and ends at 8.2 standard deviations.
    """

    def add(self, values: Ints, scale: float) -> Ints:
        from scipy.special import ndtri

        first, second = ndtri(SecureUniform().random(2 * len(values))).reshape(2, -1)
        return values + np.rint((first + second) * (scale / math.sqrt(2))).astype(np.int64)
