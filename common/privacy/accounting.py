"""What releases cost: events, their composition as Rényi curves, and (ε, δ).

Neighbouring data sets differ by one row, added or removed (or by one person's rows, where a
site has a person column). Nothing here sees any data.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import InputError
from ..validation import Floats

__all__ = ["ORDERS", "Event", "SampledGaussian", "Spending", "noise_multiplier_for", "rho_for"]

# Orders above 10 are whole, which keeps the subsampled Gaussian's curve a finite sum.
ORDERS: tuple[float, ...] = (
    *(1 + np.geomspace(0.02, 9, 64)).round(4).tolist(),
    *np.unique(np.geomspace(11, 2**16, 128).round()).tolist(),
)
_HIGHEST_SUBSAMPLED_ORDER = 1024
_LEAST_NOISE = 1e-6  # a smaller multiplier counts as none, since its curve could overflow
_ROUNDING = 1e-12  # of a sum of logarithms, so that a tiny cost is never rounded to nothing


@dataclass(frozen=True)
class SampledGaussian:
    """Steps of the Gaussian mechanism, each on a Poisson sample of the rows."""

    rate: float
    noise_multiplier: float
    steps: int


@dataclass(frozen=True)
class Event:
    """One release: ρ-zCDP for a noisy sum, or subsampled Gaussian steps for training.

    `rho_alone` is the cost if every other site colluded with the server. An event that names a
    `partition` touched only the rows in its `part`; the parts of one partition are disjoint.
    """

    rho: float = 0.0
    rho_alone: float = 0.0
    sampled: SampledGaussian | None = None
    partition: str = ""
    part: str = ""

    def __post_init__(self) -> None:
        steps = self.sampled
        if not 0 <= self.rho <= self.rho_alone or (
            steps and not (0 < steps.rate <= 1 and steps.noise_multiplier >= 0 and steps.steps > 0)
        ):
            raise InputError(f"not a valid privacy cost: {self}")


# (partition, part, None for zCDP or else the rate and noise multiplier)
_Key = tuple[str, str, tuple[float, float] | None]


@dataclass(frozen=True)
class Spending:
    """The total of some events. Each term holds a ρ or a number of steps, twice: as charged, and
    if every other site colluded."""

    terms: tuple[tuple[_Key, tuple[float, float]], ...] = ()

    def plus(self, event: Event) -> "Spending":
        added: dict[tuple[float, float] | None, tuple[float, float]] = {}
        if event.rho_alone:
            added[None] = event.rho, event.rho_alone
        if steps := event.sampled:
            added[steps.rate, steps.noise_multiplier] = steps.steps, steps.steps
        terms = dict(self.terms)
        for mechanism, (amount, alone) in added.items():
            key = event.partition, event.part, mechanism
            before = terms.get(key, (0.0, 0.0))
            terms[key] = before[0] + amount, before[1] + alone
        return Spending(tuple(terms.items()))

    def epsilon(self, delta: float, *, all_collude: bool = False) -> float:
        """Return the ε that holds at `delta`."""
        return _epsilon(tuple((key, both[all_collude]) for key, both in self.terms), delta)

    def fits(self, epsilon: float, delta: float) -> bool:
        """Whether the total stays within a budget, even if each release was chosen after the last.

        That is a Rényi filter (Feldman and Zrnic, 2021), which holds for one order fixed in
        advance. So it uses the order that suits the budget, and not the best one for the total.
        """
        if epsilon == math.inf:
            return True
        terms = tuple((key, both[0]) for key, both in self.terms)
        return _epsilon(terms, delta, (_order_for(epsilon, delta),)) <= epsilon


@lru_cache(maxsize=4096)
def _epsilon(
    terms: tuple[tuple[_Key, float], ...], delta: float, orders: tuple[float, ...] = ORDERS
) -> float:
    from dp_accounting.rdp.rdp_privacy_accountant import compute_epsilon

    if not terms:
        return 0.0
    partitions: dict[str, dict[str, Floats]] = defaultdict(dict)
    for (partition, part, mechanism), amount in terms:
        curve = np.array(orders) if mechanism is None else _step_curve(*mechanism, orders)
        partitions[partition][part] = partitions[partition].get(part, 0) + amount * curve
    # A row lies in one part of each partition, so the worst part counts, order by order.
    total = np.sum([np.max(list(parts.values()), axis=0) for parts in partitions.values()], axis=0)
    return float(compute_epsilon(orders, total.tolist(), delta)[0])


@lru_cache(maxsize=256)
def _step_curve(rate: float, noise_multiplier: float, orders: tuple[float, ...] = ORDERS) -> Floats:
    """Bound one subsampled step at each order.

    At a whole order α the divergence D is a finite sum. (α − 1)·D is convex in α, and 0 at α = 1,
    so between whole orders its chord is a bound, and no slow series is needed.
    """
    import dp_accounting

    if noise_multiplier < _LEAST_NOISE:
        return np.full(len(orders), math.inf)
    alphas = np.array(orders)
    curve = alphas / (2 * noise_multiplier**2)  # no sampling: a bound at every order
    low = alphas <= _HIGHEST_SUBSAMPLED_ORDER
    whole = np.setdiff1d([np.floor(alphas[low]), np.ceil(alphas[low])], 1)
    if len(whole):
        accountant = dp_accounting.rdp.RdpAccountant(whole.tolist())
        gaussian = dp_accounting.GaussianDpEvent(noise_multiplier)
        accountant.compose(dp_accounting.PoissonSampledDpEvent(rate, gaussian))
        moments = (whole - 1) * accountant.rdp + _ROUNDING
        chords = np.interp(alphas[low], [1, *whole], [0, *moments]) / (alphas[low] - 1)
        curve[low] = np.clip(chords, 0, curve[low])
    return curve


@lru_cache(maxsize=256)
def rho_for(epsilon: float, delta: float) -> float:
    """Return the ρ that costs just under (ε, δ), with room for rounding when it is split up."""
    if epsilon == math.inf:
        return math.inf
    low, high = 1e-30, 2 * epsilon + 10
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        if _epsilon(((("", "", None), middle),), delta) <= epsilon:
            low = middle
        else:
            high = middle
    return low * (1 - 1e-9)


@lru_cache(maxsize=256)
def _order_for(epsilon: float, delta: float) -> float:
    """Return the order at which `rho_for`'s ρ gives (ε, δ)."""
    from dp_accounting.rdp.rdp_privacy_accountant import compute_epsilon

    rho = rho_for(epsilon, delta)
    return compute_epsilon(ORDERS, [rho * order for order in ORDERS], delta)[1]


@lru_cache(maxsize=256)
def noise_multiplier_for(
    epsilon: float, delta: float, *, rate: float, steps: int, share: float = 1.0
) -> float:
    """Return the least noise at which subsampled steps cost a `share` of `rho_for`'s ρ.

    They are compared at the order where that ρ gives (ε, δ). So the steps fit the same ε in series
    with the rest of ρ, and in parallel with another part that spends all of it.
    """
    if epsilon == math.inf:
        return 0.0
    rho, order = rho_for(epsilon, delta), _order_for(epsilon, delta)
    high = math.sqrt(steps / (2 * share * rho))  # enough with no sampling
    low = high * rate / 2
    while high > low * (1 + 1e-4):
        middle = math.sqrt(low * high)
        if steps * _step_curve(rate, middle, (order,))[0] <= share * rho * order:
            high = middle
        else:
            low = middle
    return high
