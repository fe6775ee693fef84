"""Steps 3 to 5 of docs/finishing.md: from the others' curves and the own rows to a threshold."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .....common.conformal.rows import ScoredRows
from .....common.conformal.task import Task
from .....common.validation import Floats
from .alone import split_conformal
from .curves import Curves
from .label_mix import LabelMix
from .shift import own_weight

__all__ = ["Stratum", "blend"]

POINTS = 160  # candidate thresholds, besides the edges and the own scores


class Stratum(NamedTuple):
    """The rows that share a threshold: all, or those of a class, of a group, or of both."""

    rows: ScoredRows
    edges: Floats
    others: Curves
    mix: LabelMix


def blend(task: Task, stratum: Stratum, chances: Floats, alphas: Floats) -> tuple[Floats, Floats]:
    """Return the threshold at each α, and the own rows' weight in it."""
    rows, edges, others, mix = stratum
    alone = split_conformal(rows, alphas, by_class=False)[:, 0]
    knots, steps = task.to_axis(edges), np.arange(len(edges))
    even = task.from_axis(np.interp(np.linspace(0, steps[-1], POINTS), steps, knots))
    candidates = np.unique(np.concatenate([even, edges, alone]).clip(edges[0], edges[-1]))

    # Step 3. Between edges, the centre's log odds are linear on the axis. Classes follow it.
    log_odds, right = logit(others.centre), edges.searchsorted(candidates)
    centre = expit(np.interp(task.to_axis(candidates), knots, log_odds))
    place = np.interp(-centre, -others.centre, steps)
    parts = np.maximum(1 - np.abs(place - steps[:, None]), 0)  # of each edge, in each candidate
    tails, typical = others.tails @ parts, others.typical @ parts
    variance = np.einsum("kec,ec->kc", others.covariance @ parts, parts)
    shared = ((others.shared @ parts) * parts).sum(axis=0) / (centre * (1 - centre)) ** 2
    # Tied scores may all lie at one end of their bin, which interpolation cannot see.
    widths = np.abs(log_odds[right] - log_odds[right - 1])
    shared += (edges[right] != candidates) * (widths * _tied_share(rows)) ** 2 / 3

    # Step 4. The own rows correct each class's error, and then the error that all classes share.
    n, row_variance = rows.counts[:, None], typical * (1 - typical)
    by_class = n * variance / (n * variance + row_variance)
    precision = (n * row_variance * (1 - by_class)).sum(axis=0)
    common = own_weight(chances, precision, shared)
    weight = by_class + (1 - by_class) * common
    estimates = tails + weight * (n - rows.at_or_below(candidates) - n * tails) / np.maximum(n, 1)
    miscoverage = mix.shares @ estimates

    # Step 5. As in split conformal, the case to be predicted counts as a row above the threshold.
    # It weighs what one row does in the estimate: 1/n where the own rows stand alone.
    shares = estimates.clip(1e-9, 1 - 1e-9)
    overall = mix.shares @ shares
    spread = overall * (1 - overall)
    borrowed = mix.shares @ (shares * (1 - shares) * (1 - weight * (n > 0))) / spread
    own = 1 - borrowed
    case = own**2 / max(len(rows), 1) + borrowed**2 * (mix.shares**2 @ variance) / spread
    level = (miscoverage + case) / (1 + case)
    worst_beyond = np.maximum.accumulate(level[::-1])
    first = len(level) - worst_beyond.searchsorted(alphas * (1 + 1e-12), side="right")
    at = np.minimum(first, len(level) - 1)
    # The table says nothing outside its edges, so there the own rows decide.
    outside = np.where(first == 0, alone < edges[0], (first == len(level)) & (alone > edges[-1]))
    return np.where(outside, alone, candidates[at]), np.where(outside, 1, own[at])


def _tied_share(rows: ScoredRows) -> float:
    """Return the share of the higher own scores that occur more than once."""
    higher = rows.ordered[len(rows) // 2 :]
    repeats = higher.searchsorted(higher, side="right") - higher.searchsorted(higher)
    return np.count_nonzero(repeats > 1) / max(len(higher), 1)
