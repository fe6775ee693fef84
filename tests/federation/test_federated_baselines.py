import math

import numpy as np
import pytest

from fedcp.common.errors import InputError
from fedcp.simulations import simulate
from fedcp.simulations.baselines import quantile_of_quantiles_ranks
from support.populations import classifier

ROWS = classifier(1.5, classes=3, rows=600)
PARTS = {"a": slice(0, 99), "b": slice(99, 300), "c": slice(300, 600)}
SITES = {name: (ROWS.outputs[part], ROWS.truth[part]) for name, part in PARTS.items()}


@pytest.mark.parametrize(
    ("method", "rows", "rank", "epsilon"),
    [("local", 99, 90, 0), ("pooled", 600, 541, math.inf), ("fcp", 600, 543, math.inf)],
)
def test_order_statistics(method, rows, rank, epsilon):
    site = simulate(SITES, method=method).sites["a"]
    assert site.threshold == np.sort(ROWS.scores[:rows])[rank - 1]
    assert site.privacy["epsilon"] == epsilon


def test_weighted_matches_a_search():
    weights = np.bincount(ROWS.truth[:99]) / np.bincount(ROWS.truth)
    masses = weights[ROWS.truth]
    needed = 0.9 * (masses.sum() + weights.max())
    expected = min(t for t in ROWS.scores if masses[ROWS.scores <= t].sum() >= needed)
    assert simulate(SITES, method="weighted").sites["a"].threshold == expected


@pytest.mark.parametrize("sizes", [(20,) * 10, (100,) * 4, (15, 40, 200, 30, 60)])
def test_the_quantile_of_quantiles_just_covers(sizes):
    ranks, chosen = quantile_of_quantiles_ranks(sizes, 0.1)
    rng = np.random.default_rng(0)
    local = [np.sort(rng.random((8000, n)))[:, k - 1] for n, k in zip(sizes, ranks, strict=True)]
    coverage = np.sort(local, axis=0).mean(axis=1)  # uniform scores are their own coverage
    assert coverage[chosen - 1] >= 0.899
    assert chosen == 1 or coverage[chosen - 2] < 0.9


def test_fedcp_qq_takes_that_quantile():
    ranks, chosen = quantile_of_quantiles_ranks((99, 201, 300), 0.1)
    local = [np.sort(ROWS.scores[p])[k - 1] for p, k in zip(PARTS.values(), ranks, strict=True)]
    assert simulate(SITES, method="fedcp-qq").sites["b"].threshold == sorted(local)[chosen - 1]


def test_baselines_do_not_run_on_a_network():
    with pytest.raises(InputError, match="simulation only"):
        simulate(SITES, method="pooled", runtime="grpc")
