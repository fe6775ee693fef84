"""The fitted band against independent solvers of the paper's programs."""

from itertools import product

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import zscore
from sklearn.gaussian_process.kernels import Matern, RationalQuadratic
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import pairwise_kernels

from fedcp.client.calibrators import BandRankWarning, PredictionBand
from fedcp.client.calibrators.band import interior, solver
from fedcp.client.calibrators.band.conic import solve_conic
from fedcp.client.calibrators.band.program import Program
from fedcp.common.errors import SolverError

KERNELS = ("linear", "polynomial", "rbf")
OTHERS = {"matern": Matern(2**0.5, nu=1.5), "inverse_multiquadric": RationalQuadratic(2**0.5, 0.5)}


def gram(name, X):
    if name in OTHERS:
        return OTHERS[name](X)
    if name == "linear":
        return 1 + X @ X.T
    options = {"degree": 2, "coef0": 1} if name == "polynomial" else {}
    return pairwise_kernels(X, metric=name, gamma=0.5, **options)


def full_program(variance_gram, y, mean_gram=None, gamma=0.0):
    """The n × n program as the paper states it."""
    B = cp.Variable(variance_gram.shape, PSD=True)
    objective, needed = cp.trace(variance_gram @ B), y**2
    if mean_gram is not None:
        a = cp.Variable(len(y))
        objective += gamma * cp.quad_form(a, cp.psd_wrap(mean_gram))
        needed = cp.square(y - mean_gram @ a)
    sheltered = cp.diag(variance_gram @ B @ variance_gram) >= needed
    return cp.Problem(cp.Minimize(objective), [sheltered]).solve(solver=cp.SCS, eps=1e-6)


def band(**settings):
    return PredictionBand(**{"mean_gamma": 0.5, "variance_gamma": 0.5, "delta": 0, **settings})


@pytest.mark.parametrize("variance", [*KERNELS, *OTHERS])
def test_program_one_matches_cvxpy(draw, variance):
    X, y, mean = draw(30, 2)
    fitted = band(variance_kernel=variance).fit(X, y, predictions=mean)
    assert fitted.objective_ == pytest.approx(full_program(gram(variance, X), y - mean), rel=1e-4)


@pytest.mark.parametrize(
    ("mean", "variance"), [*product(KERNELS, KERNELS), *product(OTHERS, OTHERS)]
)
def test_program_three_matches_cvxpy(draw, mean, variance):
    X, y, _ = draw(20, 2)
    fitted = band(gamma=0.7, mean_kernel=mean, variance_kernel=variance).fit(X, y)
    expected = full_program(gram(variance, X), y, gram(mean, X), 0.7)
    assert fitted.objective_ == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("variance", ["identity", "rbf"])
def test_identity_variance_kernel_is_kernel_ridge_regression(draw, variance):
    # This RBF kernel is so narrow that its matrix is the identity, and the solver must find it.
    (X, y, _), (new, _, _) = draw(40, 2), draw(20, 2, seed=1)
    fitted = band(gamma=0.3, variance_kernel=variance, variance_gamma=1e6).fit(X, y)
    ridge = KernelRidge(alpha=0.3, kernel="rbf", gamma=0.5).fit(X, y)
    np.testing.assert_allclose(fitted.predict(new), ridge.predict(new), atol=1e-4)
    assert fitted.objective_ == pytest.approx(0.3 * y @ ridge.dual_coef_, rel=1e-6)


def test_zero_gamma_interpolates_where_the_mean_can(draw):
    X, y, _ = draw(10, 3)
    np.testing.assert_allclose(band(gamma=0).fit(X, y).predict(X), y, atol=1e-5)


def test_huge_gamma_is_program_one_around_zero(draw):
    X, y, _ = draw(50)
    expected = band().fit(X, y, predictions=np.zeros(50)).objective_
    assert band(gamma=1e9).fit(X, y).objective_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("size", [0, 3])
@pytest.mark.parametrize("seed", range(5))
def test_both_solvers_and_constraint_generation_agree(seed, size):
    generator = np.random.default_rng(seed)
    phi, psi, y = (generator.normal(size=shape) for shape in ((200, 6), (200, size), 200))
    program = Program(phi, psi, y, 0.5).normalised()
    solution = solver.solve(program)
    value = program.objective(solution.factor, solution.coefficients)
    for method in (solve_conic, interior.solve_interior):
        found, _ = method(program, program.pilot(), 1e-8)
        other = np.trace(found.matrix) + 0.5 * found.coefficients @ found.coefficients
        assert other == pytest.approx(value, rel=1e-5)
    assert program.lower_bound(generator.normal(size=200)) < value


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")
@pytest.mark.parametrize("seed", range(60))
def test_every_training_row_is_sheltered_exactly(seed):
    generator = np.random.default_rng(seed)
    rows = generator.choice([1, 2, 7, 40])
    X = generator.normal(size=(rows, generator.integers(1, 4))) * generator.choice([1e-3, 1, 1e3])
    y = generator.standard_cauchy(rows) * generator.choice([0, 1e-6, 1, 1e6])
    y += generator.choice([0, 1e4])
    predictions = 0.9 * y if seed % 3 == 0 else None
    fitted = PredictionBand(
        mean_kernel=generator.choice(KERNELS),
        variance_kernel=generator.choice([*KERNELS, "matern", "inverse_multiquadric", "identity"]),
        gamma=10 ** generator.uniform(-4, 2),
        variance_floor=0,
        delta=0,
    ).fit(X, y, predictions)
    lower, upper = fitted.predict_interval(X, predictions).T
    assert ((lower <= y) & (y <= upper)).all()
    assert (fitted.variance(X) >= (y - fitted.predict(X, predictions)) ** 2).all()


def test_ten_thousand_rows_are_sheltered_and_some_touch(draw):
    X, y, _ = draw(10_000)
    fitted = band(gamma=1).fit(X, y)
    assert 1 - 1e-5 < ((y - fitted.predict(X)) ** 2 / fitted.variance(X)).max() <= 1
    assert not fitted.rank_capped_


def test_a_large_table_of_few_distinct_points_matches_its_extremes(draw):
    X, y, _ = draw(6000, 3)
    X = np.round(X)
    groups = np.unique(X, axis=0, return_inverse=True)[1]
    extremes = np.concatenate(
        [np.flatnonzero(groups == g)[np.argsort(y[groups == g])[[0, -1]]] for g in set(groups)]
    )
    settings = {"gamma": 0.01, "mean_kernel": "polynomial", "variance_kernel": "linear"}
    expected = band(**settings).fit(X[extremes], y[extremes]).objective_
    assert band(**settings).fit(X, y).objective_ == pytest.approx(expected, rel=1e-5)


def test_capped_rank_is_reported_and_keeps_the_constraints(draw):
    X, y, mean = draw(80, 4)
    with pytest.warns(BandRankWarning, match="capped at 15"):
        capped = band(max_rank=15).fit(X, y, mean)
    assert (capped.rank_, capped.rank_capped_) == (15, True)
    assert (capped.variance(X) >= (y - mean) ** 2).all()
    assert capped.objective_ > band().fit(X, y, mean).objective_


@pytest.mark.filterwarnings("error")
def test_a_cap_that_misses_little_gives_no_warning(draw):
    X, y, mean = draw(80, 4)
    assert PredictionBand(max_rank=40).fit(X, y, mean).rank_capped_


def test_clarabel_stopping_early_is_an_error(draw, monkeypatch):
    settings = clarabel.DefaultSettings()
    settings.max_iter = 2
    monkeypatch.setattr(clarabel, "DefaultSettings", lambda: settings)
    X, y, _ = draw(40)
    estimator = PredictionBand(mean_kernel="linear", variance_kernel="linear")
    with pytest.raises(SolverError, match=r"no candidate for gamma.*MaxIterations"):
        estimator.fit(X, y)
    assert not hasattr(estimator, "objective_")


def test_interior_point_stopping_early_is_an_error(draw, monkeypatch):
    monkeypatch.setattr(interior, "_MAX_STEPS", 3)
    with pytest.raises(SolverError, match="ran out of steps"):
        band().fit(*draw(40, 3))


@pytest.mark.parametrize("factor", [0.9, 1.01, np.nan])
def test_a_wrong_answer_called_solved_is_an_error(draw, monkeypatch, factor):
    def wrong(*arguments):
        found, status = solve_conic(*arguments)
        return found._replace(matrix=factor * found.matrix), status

    monkeypatch.setattr(solver, "solve_conic", wrong)
    with pytest.raises(SolverError, match="Solved"):
        band(variance_kernel="polynomial").fit(*draw(40))


@pytest.mark.parametrize(
    ("factor", "covered", "length"), [("rf", 1105, 4.02), ("smb", 1106, 4.81), ("hml", 1095, 4.95)]
)
def test_fama_french(reference_data, factor, covered, length):
    def read(period):
        table = np.genfromtxt(reference_data / f"ff3_{period}_2020.csv", delimiter=",", names=True)
        return zscore(table["mkt_rf"]), zscore(table[factor])

    fitted = band(gamma=1, mean_kernel="linear", variance_kernel="linear").fit(*read("annual_1927"))
    x, y = read("monthly_1926")
    lower, upper = fitted.predict_interval(x).T
    assert np.sum((lower <= y) & (y <= upper)) == covered
    assert np.mean(upper - lower) == pytest.approx(length, abs=0.005)
