"""Direct checks of the two things on which a ledger's claim rests: the noise, and the move.

Gaussian noise of deviation σ, on a sum that one row moves by Δ at most, costs ρ = Δ²/(2σ²). So a
charge and a sensitivity say what noise is due, with no help from the code that chose the noise.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ...client.site.release import Dataset
from ...common.privacy.accounting import Event
from ...common.queries import GradientSteps, Query
from ...common.validation import Floats, Ints
from .case import SITE

__all__ = ["POWER", "NoiseCheck", "check_noise", "due_noise", "exact_move"]

POWER = 0.95  # the chance of catching a shortfall that counts as detectable


class NoiseCheck(NamedTuple):
    """As in `Finding`."""

    noise: float
    noise_at_most: float
    detectable_shortfall: float


def due_noise(query: Query, charged: Iterable[Event], *, all_collude: bool) -> float:
    """Return the least deviation that each entry of an answer may have, for what it was charged.

    Each of k steps has ρ/k, and an answer is their sum. DP-SGD is charged by its noise multiplier
    σ/Δ, which is put here as the ρ that its steps would cost with no sampling.
    """
    rho = 0.0
    for event in charged:
        rho += event.rho_alone if all_collude else event.rho
        if steps := event.sampled:
            rho += steps.steps / (2 * steps.noise_multiplier**2)
    return query.steps * query.sensitivity / math.sqrt(2 * rho) if rho else math.inf


def check_noise(noise: Floats, due: float, *, risk: float) -> NoiseCheck:
    """Measure `noise`, whose axes are the neighbours, the runs and an answer's entries.

    Sound noise is Gaussian, on a grid far finer than its deviation, so its sums of squares are χ².
    All entries together take half of the risk, and the single entries share the rest. Each
    neighbour's mean is taken out, so that an offset cannot pass for noise.
    """
    sides, runs, entries = noise.shape
    squares = runs * (noise / due).var(axis=1).sum(axis=0)
    freedom = sides * (runs - 1)
    least = _chi_squared(entries * freedom, risk / 2)
    at_most = min(squares.sum() / least, squares.min() / _chi_squared(freedom, risk / 2 / entries))
    return NoiseCheck(
        math.sqrt(squares.mean() / freedom),
        math.sqrt(at_most),
        1 - math.sqrt(least / _chi_squared(entries * freedom, POWER)),
    )


def exact_move(query: Query, absent: Dataset, present: Dataset) -> Ints:
    """Return how the added row moves one step's sum. A sampled step takes every row."""
    if isinstance(query, GradientSteps):
        query = query.model_copy(update={"rate": 1.0})
    nothing = np.zeros(query.length, dtype=np.int64)
    return present.total(query, SITE, nothing) - absent.total(query, SITE, nothing)


def _chi_squared(freedom: int, level: float) -> float:
    return 2 * float(gammaincinv(freedom / 2, level))
