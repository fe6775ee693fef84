"""The solve that takes over when a path fails. It shares no numerical code with the paths."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ....common.errors import SolverError
from ....common.validation import Floats
from ..kernels import Kernel
from .problem import QuantileDual

__all__ = ["fit_directly", "solve_directly"]

_FIRST_ROWS, _MOST_ROWS, _ROUNDS = 300, 3000, 30


def fit_directly(
    problem: QuantileDual, kernel: Kernel, lam: float, guess: Floats
) -> tuple[Floats, Floats]:
    """Return the optimal duals and coefficients with no test point."""
    balance = np.zeros(problem.features.shape[1])
    solution = solve_directly(problem, kernel, lam, lam * problem.scores, balance, balance, guess)
    if solution is None:
        raise SolverError("the direct solve found no feasible point")
    return solution


def solve_directly(
    problem: QuantileDual,
    kernel: Kernel,
    lam: float,
    linear: Floats,
    balance: Floats,
    nearby: Floats,
    guess: Floats,
) -> tuple[Floats, Floats] | None:
    """Return optimal duals and coefficients, or None if no duals have Φᵀυ = balance.

    Clarabel solves for the rows near the fit, with the others' duals fixed. A simplex solve then
    gives the coefficients and the duality gap, and rows on the wrong side are freed until the gap
    closes. Where the coefficients are not unique, they are those that also suit the balance
    `nearby`.
    """
    points, unit = problem.points, 1 + lam * problem.spread
    duals = np.clip(np.nan_to_num(guess), problem.lower, problem.upper)
    product = kernel.product(points, points, duals)
    free = np.zeros(len(duals), dtype=bool)
    for attempt in range(_ROUNDS):
        vertex = _linear_fit(problem, (linear - product) / unit, nearby)
        if vertex is None:
            return None
        coefficients = unit * vertex[1]
        residuals = linear - product - problem.features @ coefficients
        gaps = np.maximum(residuals * (problem.upper - duals), residuals * (problem.lower - duals))
        if attempt and gaps.max() <= 1e-9 + 1e-8 * lam * problem.spread:
            return duals, coefficients
        before = free.sum()
        free[np.argsort(np.abs(residuals))[:_FIRST_ROWS]] = True
        free |= vertex[0] != duals
        if free.sum() > _MOST_ROWS or (free.sum() == before and attempt > 2):
            break
        near, old = points[free], duals[free]
        duals[free] += _best_change(
            kernel(near, near),
            residuals[free],
            problem.features[free],
            balance - duals @ problem.features,
            problem.lower[free] - old,
            problem.upper[free] - old,
        )
        duals = np.clip(duals, problem.lower, problem.upper)
        product += kernel.product(points, near, duals[free] - old)
    raise SolverError(
        "neither the path nor the direct solve reached an accurate solution; "
        "raise lam, or drop linear features that nearly depend on the others"
    )


def _linear_fit(
    problem: QuantileDual, targets: Floats, balance: Floats
) -> tuple[Floats, Floats] | None:
    """Return the duals and coefficients of a linear quantile regression."""
    if not len(balance):
        return np.where(targets > 0, problem.upper, problem.lower), np.zeros(0)
    result = linprog(
        -targets,
        A_eq=problem.features.T,
        b_eq=balance,
        bounds=np.column_stack([problem.lower, problem.upper]),
        method="highs-ds",
        options={
            "presolve": False,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    if result.status == 2:
        return None
    if result.status != 0:
        raise SolverError(f"the linear quantile regression failed: {result.message}")
    return result.x, -result.eqlin.marginals


def _best_change(
    gram: Floats, residuals: Floats, features: Floats, unmet: Floats, lower: Floats, upper: Floats
) -> Floats:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-14
    settings.tol_feas = 1e-10
    unit = max(1.0, float(np.median(np.abs(residuals))))
    identity = sparse.identity(len(gram))
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(gram) / unit),
        -residuals / unit,
        sparse.vstack([sparse.csr_matrix(features.T), identity, -identity], format="csc"),
        np.concatenate([unmet, upper, -lower]),
        [clarabel.ZeroConeT(len(unmet)), clarabel.NonnegativeConeT(2 * len(gram))],
        settings,
    )
    change = np.array(solver.solve().x)
    if not np.abs(change @ features - unmet).max(initial=0.0) <= 1e-8:
        raise SolverError("the direct solve found no feasible point")
    return change
