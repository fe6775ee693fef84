"""Discrete Gaussian noise: how much a release needs, and where it comes from.

Adding the discrete Gaussian of scale σ to an integer vector of L2 sensitivity Δ is
Δ²/(2σ²)-zCDP (Canonne, Kamath and Steinke, 2020). A sum of h such draws, each of scale s, is
(Δ²/(2hs²) + τd)-zCDP in d dimensions, with τ ≤ 10h·exp(−π²s²) (Kairouz, Liu and Steinke, 2021).
No share is smaller than 16, which puts τd below 1e-1000, inside the margin on the scale.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ..validation import Ints

__all__ = ["Noise", "SecureNoise", "SeededNoise", "noise_scale"]

_SMALLEST_SCALE = 16.0
_MARGIN = 1 + 1e-9


def noise_scale(sensitivity: float, rho: float, *, shares: int = 1) -> float:
    """Return the scale at which any `shares` independent draws together give ρ-zCDP."""
    if rho == math.inf:
        return 0.0
    return max(_MARGIN * sensitivity / math.sqrt(2 * rho * shares), _SMALLEST_SCALE)


class Noise(Protocol):
    def add(self, values: Ints, scale: float) -> Ints:
        """Return `values`, each with independent noise of the given scale."""
        ...


class SecureNoise:
    """OpenDP's exact sampler, on a cryptographic generator. It takes no seed."""

    def __init__(self) -> None:
        _gaussian(_SMALLEST_SCALE)  # loads the library before any request

    def add(self, values: Ints, scale: float) -> Ints:
        return np.array(_gaussian(scale)(np.array(values, dtype=np.int64)), dtype=np.int64)


@lru_cache(maxsize=64)
def _gaussian(scale: float) -> Callable[[Ints], Sequence[int]]:
    """A mechanism holds its scale and no random state: each call draws afresh."""
    # OpenDP's prelude would load scikit-learn and pandas too.
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    return measurements.make_gaussian(integers, metrics.l2_distance(T="i64"), scale=scale)


class SeededNoise:
    """A rounded Gaussian from a seeded generator. For simulation only: it protects nobody."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def add(self, values: Ints, scale: float) -> Ints:
        return values + np.rint(self._rng.normal(0, scale, len(values))).astype(np.int64)
