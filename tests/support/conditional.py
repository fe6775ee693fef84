"""Awkward calibration problems, and cutoffs for them from generic solvers alone."""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fedcp.client.calibrators import KernelConditional
from fedcp.client.calibrators.kernels import Kernel

KINDS = (
    "plain",
    "ties",
    "duplicates",
    "constant",
    "overlapping groups",
    "dependent features",
    "linear features",
    "no features",
    "small lam",
    "large lam",
    "ties in groups",
)


@dataclass
class Case:
    points: np.ndarray
    scores: np.ndarray
    features: np.ndarray
    new_points: np.ndarray
    new_features: np.ndarray
    alpha: float
    kernel: Kernel
    lam: float

    def calibrate(self):
        kernel = self.kernel
        model = KernelConditional(self.alpha, kernel=kernel.name, gamma=kernel.gamma, lam=self.lam)
        return model.conformalize(self.points, self.scores, features=self.features)


def draw(rows, seed=0):
    """Two covariates, and absolute errors whose scale grows with the first."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-2, 2, (rows, 2))
    return points, np.abs(rng.normal(size=rows)) * (0.2 + np.abs(points[:, 0]))


def assert_exact(model, case, uniforms):
    """Compare the cutoffs of a case's test points with the oracle's, and return them."""
    cutoffs = model.cutoffs(case.new_points, features=case.new_features, uniforms=uniforms)
    expected = [oracle_cutoff(case, row, u - case.alpha) for row, u in enumerate(uniforms)]
    np.testing.assert_allclose(cutoffs, expected, rtol=0, atol=1e-5)
    return cutoffs


def make_case(kind, seed, rows=None, tests=2):
    """The first test point always repeats a calibration row."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = rows or int(rng.choice([19, 20, 29, 40, 47]))
    points = rng.normal(size=(n + tests, rng.integers(1, 4)))
    if kind == "duplicates":
        points = points[rng.integers(0, n // 3, len(points))]
    scores = np.abs(rng.normal(size=len(points))) * (1 + np.abs(points[:, 0]))
    if kind in ("ties", "ties in groups") or (kind in ("duplicates", "large lam") and seed % 2):
        scores = np.round(scores)
    if kind == "constant":
        scores[:] = rng.choice([0.0, 0.7, -3.0])
    features = np.ones((len(points), 1))
    groups = np.eye(2)[rng.integers(0, 2, len(points))]
    if kind in ("overlapping groups", "ties in groups"):
        features = np.column_stack([features, rng.random((len(points), 3)) < 0.5])
    elif kind == "dependent features":
        features = np.column_stack([features, groups, 3 * groups[:, 0], 0 * scores])
    elif kind == "linear features":
        features = np.column_stack([features, 100 + 10 * points])
    elif kind == "no features":
        features = features[:, :0]
    elif seed % 3 == 0:
        features = groups
    points[n], features[n] = points[0], features[0]
    exponents = {"small lam": (-4, -2), "large lam": (3, 9)}.get(kind, (-1.5, 1.5))
    kernel = Kernel(
        str(rng.choice(["rbf", "rbf", "matern", "inverse_multiquadric"])),
        10 ** rng.uniform(-1.5, 1),
    )
    alpha, lam = float(rng.choice([0.1, 0.1, 0.05, 0.25])), 10 ** rng.uniform(*exponents)
    return Case(points[:n], scores[:n], features[:n], points[n:], features[n:], alpha, kernel, lam)


def oracle_cutoff(case, row, level):
    """Solve the primal with the test point's dual fixed at `level`, and return the fit there.

    Clarabel gives the kernel part, which is unique. The linear part need not be, and the cutoff is
    its limit from below, so the simplex method finds it again at a slightly lower level.
    """
    n, d = case.features.shape
    bounds, new = (-case.alpha, 1 - case.alpha), case.new_features[row]

    def linear_part(targets):
        if not d:
            return 0.0
        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10}
        balance = -(level - 1e-6) * new
        result = linprog(
            -targets, A_eq=case.features.T, b_eq=balance, bounds=bounds, options=options
        )
        return np.inf if result.status == 2 else -result.eqlin.marginals @ new

    points = np.vstack([case.points, case.new_points[row]])
    values, vectors = np.linalg.eigh(case.kernel(points, points))
    root = (vectors * np.sqrt(np.abs(values) / case.lam))[:, values > 1e-15]
    span = np.zeros((n + 1, 0))
    if d:
        left, singular, _ = np.linalg.svd(np.vstack([case.features, new]), full_matrices=False)
        span = left[:, singular > 1e-10 * singular[0]]
    design, r = np.hstack([root, span]), root.shape[1]
    # The variables are the weights of `design`, then each row's excess of score over fit.
    cost = np.concatenate([case.alpha * design[:n].sum(axis=0) - level * design[n], np.ones(n)])
    identity = np.eye(n)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.diag(np.arange(len(cost)) < r), dtype=float),
        cost,
        sparse.csc_matrix(-np.block([[design[:n], identity], [0 * design[:n], identity]])),
        np.concatenate([-case.scores, np.zeros(n)]),
        [clarabel.NonnegativeConeT(2 * n)],
        settings,
    ).solve()
    # Where the primal is unbounded, the simplex method finds the dual infeasible at any targets.
    unbounded = "DualInfeasible" in str(solution.status)
    smooth = root @ (np.zeros(r) if unbounded else np.array(solution.x[:r]))
    return smooth[n] + linear_part(case.scores - smooth[:n])
