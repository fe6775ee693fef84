"""The floor holds whatever the server sends."""

import numpy as np
import pytest
from scipy.stats import binom

from fedcp.client.jobs.calibrate.finishing.alone import floor_ranks


@pytest.mark.parametrize("rows", [0, 1, 2, 19, 150, 1000])
def test_the_floors_rank_is_the_largest_that_rarely_passes_the_quantile(rows):
    alphas = (0.001, 0.05, 0.1, 0.5, 0.95)
    for alpha, rank in zip(alphas, floor_ranks(rows, alphas), strict=True):
        chances = binom.cdf(np.arange(rows + 1) - 1, rows, 1 - alpha)
        assert rank == np.flatnonzero(chances <= 0.01 + 1e-12).max()
