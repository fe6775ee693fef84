import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.common.conformal.mixes import nonnegative_counts, shift_weights
from fedcp.common.conformal.quantiles import conformal_quantile, conformal_rank, weighted_quantile
from fedcp.common.errors import InputError, TooFewRowsWarning


def test_nineteen_scores_give_the_eighteenth():
    assert conformal_quantile(np.arange(19, 0, -1), 0.1) == 18


def test_rounding_never_moves_the_rank():
    for thousandths in (1, 5, 10, 25, 50, 70, 100, 200, 300, 550, 900):
        for rows in (*range(300), 999, 9_999, 10**6 - 1, 10**8 - 1):
            exact = math.ceil((1 - Fraction(thousandths, 1000)) * (rows + 1))
            assert conformal_rank(rows, thousandths / 1000) == exact


@pytest.mark.parametrize("rows", [0, 5, 8])
def test_too_few_scores_give_infinity_and_a_warning(rows):
    with pytest.warns(TooFewRowsWarning, match="at least 9"):
        assert conformal_quantile(np.arange(rows), 0.1) == math.inf


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9)), max_size=30),
    st.integers(1, 9),
    st.integers(1, 19),
)
def test_weighted_quantile_matches_exact_arithmetic(rows, test_weight, twentieths):
    needed = (1 - Fraction(twentieths, 20)) * (sum(w for _, w in rows) + test_weight)
    enough = [t for t, _ in rows if sum(w for s, w in rows if s <= t) >= needed]
    scores, weights = np.reshape(rows, (-1, 2)).T
    found = weighted_quantile(scores, weights, twentieths / 20, test_weight=test_weight, warn=False)
    assert found == min(enough, default=math.inf)


def test_one_heavy_weight_demands_infinity():
    weights = np.r_[1e6, np.ones(999)]
    with pytest.warns(TooFewRowsWarning):
        assert weighted_quantile(np.arange(1000), weights, 0.1, test_weight=1e6) == math.inf


def test_bad_input_names_the_row():
    with pytest.raises(InputError, match="row 1"):
        conformal_quantile([0, np.nan], 0.1)
    with pytest.raises(InputError, match="negative at row 1"):
        weighted_quantile([1, 2], [1, -1], 0.1, test_weight=1)
    with pytest.raises(InputError, match="alpha"):
        conformal_quantile([1, 2], 10)


def test_nonnegative_counts_are_the_nearest_with_the_same_total():
    import cvxpy

    noisy = np.random.default_rng(0).normal([40, 9, 0, 0, 0, 1, 0], 6)
    counts = cvxpy.Variable(len(noisy), nonneg=True)
    distance = cvxpy.sum_squares(counts - noisy)
    cvxpy.Problem(cvxpy.Minimize(distance), [cvxpy.sum(counts) == noisy.sum()]).solve()
    assert noisy.min() < 0
    np.testing.assert_allclose(nonnegative_counts(noisy), counts.value, atol=1e-3)


def test_shift_weights_turn_the_pool_into_the_site():
    site, pool = np.array([8.0, 2, 0]), np.array([20.0, 50, 30])
    np.testing.assert_allclose(shift_weights(site, pool) * pool / 100, [0.8, 0.2, 0])
