"""Combining the other sites' curves with the site's own rows, by inverse variance.

At each candidate threshold, the site's true tail share in class y is modelled as

    the others' estimate + an error of that class + slope(y) · an error common to all classes,

and its own rows observe it with binomial error. The common error holds a shift of the site and
the error of interpolating between the table's edges. As either error grows, the result becomes
split conformal on the own rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from .....common.conformal.rows import ScoredRows
from .....common.conformal.task import Task
from .....common.validation import Bools, Floats
from .curves import ClassTails, tidy
from .label_mix import LabelMix
from .shift import SHIFTS

__all__ = ["Blend", "blend"]

_POINTS = 160  # candidate thresholds, besides the own scores
_SMOOTHNESS = 60.0  # interpolation inside a bin is trusted like this many rows in that bin


@dataclass(frozen=True)
class Blend:
    """Estimates at each candidate threshold: one row, or one for each class."""

    candidates: Floats
    miscoverage: Floats
    case_weight: Floats  # what the case to be predicted weighs: 1/n for a site alone
    own_weight: Floats  # how far the estimate rests on the own rows, 0 to 1

    def thresholds(self, alphas: Floats) -> Floats:
        """Return the smallest candidates from which on the coverage holds: (alphas, rows).

        As in split conformal, the case to be predicted counts as a row above every threshold.
        """
        level = (self.miscoverage + self.case_weight) / (1 + self.case_weight)
        worst_beyond = np.maximum.accumulate(level[:, ::-1], axis=1)
        options = np.append(np.inf, self.candidates[::-1])
        reached = [row.searchsorted(alphas * (1 + 1e-12), side="right") for row in worst_beyond]
        return options[np.transpose(reached)]


def blend(
    task: Task,
    edges: Floats,
    others: ClassTails,
    rows: ScoredRows,
    chances: Floats,
    mix: LabelMix | None,
    own_candidates: Floats,
) -> Blend:
    """Average the estimate over the sizes of shift. `mix` of None keeps the classes apart."""
    candidates, pooled, between = _candidates(task, edges, others.pooled, own_candidates)
    tails, variance = _interpolate(others, pooled)
    typical = tidy(tails, pooled)
    slope = np.maximum(typical * (1 - typical), 1e-12)
    unshifted = _common_variance(others, rows, pooled, between)

    n = rows.counts[:, None].astype(np.float64)
    excess = n - rows.at_or_below(candidates) - n * tails
    # `pull` is how far one own row of each class moves the result.
    estimate, pull = np.zeros_like(tails), np.zeros_like(tails)
    for shift, chance in zip(SHIFTS, chances, strict=True):
        of_class, common = variance + (shift * slope) ** 2, unshifted + shift**2
        precision = 1 / (n * of_class + slope)
        reach = slope**2 * precision  # of the common error, into what the class's rows leave open
        gain = common / (1 + common * (n * reach).sum(axis=0))
        moved = gain * (slope * precision * excess).sum(axis=0)
        estimate += chance * (tails + of_class * precision * excess + reach * moved)
        if mix is not None:
            of_class, reach = mix.shares[:, None] * of_class, mix.shares @ reach
        pull += chance * precision * (of_class + gain * reach * slope)

    if mix is None:
        return _with_case(candidates, estimate, pull, n, others.rows[:, None])
    # A row moves the marginal estimate through its score, and through its label.
    shares = np.clip(estimate, 1e-9, 1 - 1e-9)
    overall = mix.shares @ shares
    by_score = mix.shares @ (shares * (1 - shares) * pull)
    by_label = mix.shares @ (shares - overall) ** 2 / mix.rows
    pull = (by_score + by_label) / (overall * (1 - overall))
    marginal = mix.shares @ estimate
    return _with_case(candidates, marginal[None], pull[None], n.sum(), others.rows.sum())


def _with_case(
    candidates: Floats, miscoverage: Floats, pull: Floats, own_rows: Floats, other_rows: Floats
) -> Blend:
    """Choosing a threshold by an estimate flatters it, by the sum of its rows' squared weights."""
    own = (own_rows * pull).clip(0, 1)
    return Blend(candidates, miscoverage, own * pull + (1 - own) ** 2 / (other_rows + 1), own)


def _candidates(
    task: Task, edges: Floats, pooled: Floats, own: Floats
) -> tuple[Floats, Floats, Bools]:
    """Return candidate thresholds, the pooled tail share at each, and which are not edges."""
    low, high = task.bounds
    knots = task.to_axis([low, *edges, high])
    steps = np.linspace(0, len(edges) + 1, max(_POINTS, 4 * len(knots)))[1:-1]
    even = task.from_axis(np.interp(steps, np.arange(len(knots)), knots))
    candidates = np.unique(np.concatenate([even, edges, own[np.isfinite(own)]]))
    axis = task.to_axis(candidates)
    # Inside the edges the log odds of the tail are near linear on the axis. In the two outer
    # bins nothing is known, so the rows of each are taken to lie as high as they can.
    log_odds = np.log(pooled / (1 - pooled))
    inner = np.clip(axis, knots[1], knots[-2])
    curve = PchipInterpolator(knots[1:-1], log_odds)(inner) if len(edges) > 1 else log_odds[0]
    shares = np.where(candidates < edges[0], 1 - 1e-9, 1 / (1 + np.exp(-curve)))
    return candidates, shares, ~np.isin(candidates, edges)


def _interpolate(others: ClassTails, pooled: Floats) -> tuple[Floats, Floats]:
    """Return each class's tail share and its variance, linear in the pooled share between edges."""
    count = len(others.pooled)
    place = np.interp(-pooled, -np.array([1, *others.pooled]), np.arange(count + 1))
    left = np.minimum(place.astype(np.int64), count - 1)
    part = place - left
    tails = np.pad(others.tails, ((0, 0), (1, 0)), constant_values=1)
    covariance = np.pad(others.covariance, ((0, 0), (1, 0), (1, 0)))
    variance = (
        (1 - part) ** 2 * covariance[:, left, left]
        + 2 * part * (1 - part) * covariance[:, left, left + 1]
        + part**2 * covariance[:, left + 1, left + 1]
    )
    return (1 - part) * tails[:, left] + part * tails[:, left + 1], np.maximum(variance, 0)


def _common_variance(
    others: ClassTails, rows: ScoredRows, pooled: Floats, between: Bools
) -> Floats:
    """Return the variance, in log odds, of the error that the classes share even with no shift:
    from interpolation, and from the noise in the pooled curve on which they lean."""
    interpolation = _interpolation_variance(others.pooled, pooled, between, _tied_share(rows))
    leaning = np.average(others.leaning, axis=0, weights=rows.counts + 1e-9)
    slope_at_edges = others.pooled * (1 - others.pooled)
    noise = np.diag(others.pooled_covariance) * (leaning / slope_at_edges) ** 2
    slope = np.maximum(pooled * (1 - pooled), 1e-12)
    return interpolation / slope**2 + np.interp(-pooled, -others.pooled, noise)


def _interpolation_variance(
    at_edges: Floats, pooled: Floats, between: Bools, tied_share: float
) -> Floats:
    """Return the variance of the pooled share, from not knowing where in a bin its rows lie."""
    bounds = np.array([1, *at_edges, 0])
    bins = np.minimum(
        np.searchsorted(-bounds, -pooled * (1 - 1e-12), side="right") - 1, len(at_edges)
    )
    above, below = bounds[bins] - pooled, pooled - bounds[bins + 1]
    outer = (bins == 0) | (bins == len(at_edges))
    lumpy = np.where(outer, 1.0, tied_share**2)
    return between * (np.abs(above * below) / _SMOOTHNESS + lumpy * (above + below) ** 2 / 3)


def _tied_share(rows: ScoredRows) -> float:
    """Return the share of the higher own scores that occur more than once."""
    higher = rows.ordered[len(rows) // 2 :]
    tied = np.diff(higher, prepend=np.nan, append=np.nan) == 0
    return float(np.mean(tied[:-1] | tied[1:])) if len(higher) else 0.0
