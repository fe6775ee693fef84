"""The intervals against the dense formulas, their coverage, and the estimators' conventions."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapie.regression import SplitConformalRegressor
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from fedcp.client.calibrators.stable import (
    FullConformal,
    HuberNetwork,
    HuberRidge,
    HuberSGD,
    KernelHuberRidge,
    LooseBoundWarning,
    MultiSplitConformal,
    OracleConformal,
    SplitConformal,
    StableConformal,
)
from fedcp.client.calibrators.stable.lines import count_lines_below, ranked_line
from fedcp.common.errors import InputError, TooFewRowsWarning

RIDGE = HuberRidge(lam=2.0, epsilon=1.0, fit_intercept=False)
ESTIMATORS = [
    StableConformal(),
    StableConformal(RIDGE, method="replace_one"),
    SplitConformal(RIDGE, random_state=0),
    MultiSplitConformal(RIDGE, n_splits=3, random_state=0),
    FullConformal(RIDGE, grid=20),
]


def data(rows, tests=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows + tests, 3)) / np.sqrt(3)
    y = X[:, 0] + (0.5 + np.abs(X[:, 1])) * rng.normal(size=len(X))
    return X[:rows], y[:rows], X[rows:], y[rows:]


def covers(intervals, truth):
    return np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 8]), st.sampled_from([0, 0.01, 1, 100]))
def test_pruning_equals_the_dense_matrix(seed, decimals, scale):
    rng = np.random.default_rng(seed)
    rows, tests = rng.integers(1, 800, 2)
    offsets, slopes = rng.normal(size=rows).round(decimals), rng.random(rows).round(decimals)
    positions, levels = scale * rng.normal(size=tests), rng.normal(size=tests).round(decimals)
    rank, dense = rng.integers(1, rows + 1), offsets + slopes * positions[:, None]
    assert (ranked_line(offsets, slopes, positions, rank) == np.sort(dense)[:, rank - 1]).all()
    counts = count_lines_below(offsets, slopes, positions, levels)
    assert (counts == (dense <= levels[:, None]).sum(axis=1)).all()


@pytest.mark.filterwarnings("ignore::fedcp.client.calibrators.stable.LooseBoundWarning")
@pytest.mark.parametrize(("rows", "rank"), [(9, 9), (19, 18), (105, 96)])
@pytest.mark.parametrize("method", ["leave_one_out", "replace_one"])
@pytest.mark.parametrize("learner", [RIDGE, HuberSGD(fit_intercept=False, random_state=0)])
def test_intervals_equal_appendix_g(learner, method, rows, rank):
    X, y, T, _ = data(rows)
    intervals = StableConformal(learner, method=method, guess=0.0).fit(X, y).predict_interval(T)
    for row, interval in zip(T, intervals, strict=True):
        both, replace = np.vstack([X, row]), method == "replace_one"
        norms = np.linalg.norm(both, axis=1)
        if learner is RIDGE:
            pull = 4 * norms[-1] if replace else 2 * (norms[-1] + norms[:-1].mean())
            tau = norms * pull / (2 * (rows + 1))
        else:
            tau = (1 + replace) * 15 * 0.001 * norms * norms[-1]
        fitted = clone(learner).fit(*((both, np.append(y, 0)) if replace else (X, y))).predict(both)
        radius = np.sort(np.abs(y - fitted[:-1]) + tau[:-1])[rank - 1] + tau[-1]
        assert interval == pytest.approx([fitted[-1] - radius, fitted[-1] + radius], abs=1e-12)


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (StableConformal(), 0.97),
        (StableConformal(HuberRidge(bound="tight")), 0.95),
        (StableConformal(KernelHuberRidge(0.5, bound="tight")), 0.96),
        (StableConformal(HuberSGD(random_state=0)), 0.96),
        (SplitConformal(RIDGE, random_state=0), 0.96),
    ],
)
def test_coverage(model, most):
    draws = (data(60, 100, seed) for seed in range(200))
    coverage = np.mean([covers(model.fit(X, y).predict_interval(T), t) for X, y, T, t in draws])
    assert 0.89 <= coverage <= most  # the standard error is below 0.004


def test_a_learner_that_memorises_is_still_covered():
    X, y, T, truth = data(100, 500)
    model = StableConformal(KernelHuberRidge(1e-3, gamma=1e3, bound="tight")).fit(X, y)
    plain = np.quantile(model.scores_, 0.9)
    assert np.mean(np.abs(truth - model.predict(T)) <= plain) < 0.3
    with pytest.warns(LooseBoundWarning, match=r"100% of the median.*raise lam.*standardize"):
        assert covers(model.predict_interval(T), truth) >= 0.9


def test_standardizing_ignores_units_and_uses_only_the_pilot_rows():
    X, y, T, _ = data(100)
    model, units = StableConformal().fit(X, y), np.array([1e-4, 1, 1e6])
    scaled = StableConformal().fit(X * units + 7, 1e3 * y + 5e4).predict_interval(T * units + 7)
    assert scaled == pytest.approx(1e3 * model.predict_interval(T) + 5e4)
    assert len(model.scores_) == 80
    X[model.scored_], y[model.scored_] = 9.0, 9.0
    other = StableConformal().fit(X, y).scaling_
    assert (other.deviations == model.scaling_.deviations).all()
    assert other.target_mean == model.scaling_.target_mean


def test_defaults_on_an_unscaled_real_table(reference_data):
    table = pd.get_dummies(pd.read_csv(reference_data / "cps_earnings_region.csv.gz"))
    table = table.sample(6000, random_state=0)
    y = table.pop("earnings")
    with warnings.catch_warnings(action="error"):
        intervals = StableConformal().fit(table[:1000], y[:1000]).predict_interval(table[1000:])
    assert 0.87 <= covers(intervals, y[1000:]) <= 0.94
    assert np.diff(intervals).mean() < 3.5 * y.std()
    assert np.corrcoef(intervals.mean(axis=1), y[1000:])[0, 1] > 0.4


def test_memory_stays_far_below_the_dense_matrix():
    X, y, T, _ = data(10_000, 10_000)
    tracemalloc.start()
    model = StableConformal(RIDGE).fit(X, y)
    model.predict_interval(T), model.screen(T, 0.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # the matrix would take 800 MB


class ClippedMean:
    guarantee = "exact"

    def fit(self, X, y):
        self.mean, self.rows = np.clip(y, -1, 1).mean(), len(y)

    def predict(self, X):
        return np.full(len(X), self.mean)

    def sensitivity(self, X):
        return np.ones(len(X))

    def influence(self, X):
        return np.full(len(X), 2 / (self.rows + 1))


@pytest.mark.parametrize(("method", "tau"), [("leave_one_out", 0.1), ("replace_one", 0.2)])
def test_a_users_own_learner(method, tau):
    X, y, T, _ = data(19)
    learner, mean = ClippedMean(), np.clip(y, -1, 1).mean()
    radius = np.sort(np.abs(y - mean))[17] + 2 * tau
    intervals = StableConformal(learner, method=method).fit(X, y).predict_interval(T)
    assert intervals[0] == pytest.approx([mean - radius, mean + radius])
    assert not hasattr(learner, "mean")


def test_a_negative_bound_is_refused():
    class Negative(ClippedMean):
        def influence(self, X):
            return -super().influence(X)

    X, y, T, _ = data(19)
    with pytest.raises(InputError, match="influence"):
        StableConformal(Negative()).fit(X, y).predict_interval(T)


def test_a_bound_that_overflows_gives_infinite_intervals():
    X, y, T, _ = data(20)
    learner = HuberNetwork(learning_rate=1.0, epochs=12, bound="proved", random_state=0)
    model = StableConformal(learner).fit(X, y)
    with pytest.warns(LooseBoundWarning, match="100%.*practical"):
        assert (model.predict_interval(T) == [-np.inf, np.inf]).all()
    assert not model.screen(T, 0.0).selected.any()


def test_split_matches_mapie():
    X, y, T, _ = data(150)
    model = SplitConformal(LinearRegression(), random_state=0).fit(X, y)
    held = np.isin(y, model.targets_)
    peer = SplitConformalRegressor(LinearRegression().fit(X[~held], y[~held]), confidence_level=0.9)
    expected = peer.conformalize(X[held], y[held]).predict_interval(T)[1][..., 0]
    assert held.sum() == 45
    assert model.predict_interval(T) == pytest.approx(expected)


@pytest.mark.parametrize("vote", ["majority", "exchangeable"])
def test_votes_match_a_count_on_a_grid(vote):
    X, y, T, _ = data(40)
    model = MultiSplitConformal(LinearRegression(), 0.4, vote=vote, n_splits=6, random_state=0)
    intervals, grid = model.fit(X, y).predict_interval(T), np.linspace(-6, 6, 12_001)
    singles = np.array([s.set_params(alpha=0.2).predict_interval(T) for s in model.splits_])
    for interval, parts in zip(intervals, singles.transpose(1, 0, 2), strict=True):
        inside = np.array([(lower <= grid) & (grid <= upper) for lower, upper in parts])
        counts = [6] if vote == "majority" else range(1, 7)
        kept = grid[np.all([inside[:k].mean(axis=0) > 0.5 for k in counts], axis=0)]
        assert interval == pytest.approx([kept.min(), kept.max()], abs=1.1e-3)


@pytest.mark.parametrize("learner", [RIDGE, LinearRegression()])
def test_full_conformal_matches_brute_force(learner):
    X, y, T, _ = data(19, 2)
    model = FullConformal(learner, grid=30).fit(X, y)
    for row, accepted, ends in zip(T, model.predict_set(T), model.predict_interval(T), strict=True):
        for value, answer in zip(model.grid_, accepted, strict=True):
            rows, targets = np.vstack([X, row]), np.append(y, value)
            scores = np.abs(targets - clone(learner).fit(rows, targets).predict(rows))
            assert answer == (np.mean(scores >= scores[-1]) > 0.1)
        assert ends.tolist() == model.grid_[accepted][[0, -1]].tolist()


def test_the_oracle_covers_exactly_its_share_of_held_out_rows():
    X, y, _, _ = data(20)
    covered = [
        covers(
            OracleConformal(RIDGE).fit(X[~out], y[~out]).predict_interval(X[out], y[out]), y[out]
        )
        for out in np.eye(20, dtype=bool)
    ]
    assert sum(covered) == 18


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
class TestConventions:
    @pytest.mark.parametrize("rows", [2, 5])
    def test_too_few_rows(self, estimator, rows):
        X, y, T, _ = data(rows)
        with pytest.warns(TooFewRowsWarning):
            assert (clone(estimator).fit(X, y).predict_interval(T) == [-np.inf, np.inf]).all()

    def test_columns_match_by_name_and_the_fit_owns_its_rows(self, estimator):
        X, y, T, _ = data(80)
        named = clone(estimator).fit(pd.DataFrame(X, columns=list("abc")), y)
        plain, frame = clone(estimator).fit(X, y), pd.DataFrame(T, columns=list("abc"))
        X[:], y[:] = 0, 0
        assert named.predict_interval(frame[list("cab")]) == pytest.approx(
            plain.predict_interval(T)
        )
        assert plain.predict_interval(T[:0]).shape == (0, 2)
        with pytest.raises(InputError, match="lacks the column 'b'"):
            named.predict_interval(frame[list("ac")])

    def test_bad_input(self, estimator):
        X, y, T, _ = data(80)
        with pytest.raises(NotFittedError):
            clone(estimator).predict_interval(T)
        with pytest.raises(InputError, match="2 columns where 3"):
            clone(estimator).fit(X, y).predict_interval(T[:, :2])
        with pytest.raises(InputError, match="alpha"):
            clone(estimator).set_params(alpha=1).fit(X, y)
        with pytest.raises(InputError, match="at least one row"):
            clone(estimator).fit(X[:0], y[:0])
        X[4, 1] = np.nan
        with pytest.raises(InputError, match="row 4, column 1"):
            clone(estimator).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learner": LinearRegression()}, "no stability bound"),
        ({"learner": HuberRidge}, "an object"),
        ({"method": "jackknife"}, "method"),
        ({"guess": np.nan}, "guess"),
        ({"standardize": "no"}, "standardize"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        StableConformal(**settings).fit(*data(20)[:2])
