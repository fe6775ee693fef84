"""How the features become a model's inputs, from noisy sums: their scaling, and their whitening."""

import math
from typing import Any

import numpy as np

from ....common.queries import FeatureMoments, FeatureProducts
from ....common.training.features import MOST_WHITENED, Scaling, width
from ....common.training.model import LARGEST_WEIGHT
from ...federation import Federation

__all__ = ["private_scaling", "private_whitening"]

_SCALING_SHARE, _WHITENING_SHARE = 0.05, 0.08  # of the training rows' budget
_LEAST_RIDGE = 0.01  # so no direction is stretched more than tenfold
_DROWNED = 2.0  # noise in the covariance, against a standardised feature's variance of 1


def private_scaling(
    federation: Federation, query: FeatureMoments, rho: float
) -> tuple[Scaling, float]:
    """Return the noisy means and deviations, and the share of `rho` that they took."""
    if not query.length:
        return Scaling(means=(), deviations=()), 0.0
    asked = len(federation.rounds)
    noisy = federation.total(query, _SCALING_SHARE * rho)
    # A void round is paid for out of the gradients' share, as long as that leaves them some.
    spent = min((len(federation.rounds) - asked) * _SCALING_SHARE, 0.5)
    counts, firsts, seconds = noisy.values.reshape(3, -1)
    counts = np.maximum(counts, max(3 * noisy.sigma, 1))
    error = noisy.sigma / counts
    means = np.clip(firsts / counts, -1, 1)
    variances = (seconds / counts + 1) / 2 - means**2
    # A variance that the noise has hidden must not blow its feature up.
    deviations = np.sqrt(np.clip(np.maximum(variances, error), 1e-10, 1))
    return Scaling(means=means.tolist(), deviations=deviations.tolist()), spent


def private_whitening(
    federation: Federation, terms: dict[str, Any], scaling: Scaling, rho: float, units: float
) -> tuple[tuple[float, ...], float, float]:
    """Return a layer that centres and decorrelates the inputs, their usual norm, and its share.

    The norm counts the constant that a bias multiplies. `terms` are the problem and the split, and
    `units` is the noisy count of rows or people. Where the noise would drown the covariance,
    nothing is asked, and the layer is empty.
    """
    problem, share = terms["problem"], _WHITENING_SHARE
    inputs, cap = width(problem.features), problem.task.rows_per_person
    usual = math.sqrt(len(problem.features) + 1)
    if inputs > MOST_WHITENED:
        return (), usual, 0.0
    query = FeatureProducts(**terms, scaling=scaling)
    # The largest eigenvalue of the noise, once it is made symmetric.
    noise = cap * federation.total_sigma(share * rho) * math.sqrt(2 * (inputs + 1))
    if noise * query.radius**2 / (cap * units) > _DROWNED:
        return (), usual, 0.0
    if (noisy := federation.attempt(query, share * rho)) is None:
        return (), usual, share

    gram = noisy.values.reshape(inputs + 1, -1)
    rows = np.clip(np.trace(gram), units, cap * units)  # a row adds nearly 1 to the trace
    moments = (gram + gram.T) / 2 * query.radius**2 / rows
    weight = max(moments[-1, -1], 0.5)  # 1, but for the shortening of long rows
    means = moments[-1, :-1] / weight
    variances, directions = np.linalg.eigh(moments[:-1, :-1] - weight * np.outer(means, means))
    variances = np.maximum(variances, 0)
    ridged = variances + _LEAST_RIDGE + noise * query.radius**2 / rows
    matrix = directions / np.sqrt(ridged) @ directions.T
    layer = np.clip(np.append(matrix, -matrix @ means), -LARGEST_WEIGHT, LARGEST_WEIGHT)
    # Rounded, so that a replay of the run does not hang on the last digits of an eigensolver.
    return tuple(layer.round(6).tolist()), round(math.sqrt(1 + sum(variances / ridged)), 6), share
