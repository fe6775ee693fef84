"""An interior-point method for ranks that a general conic solver cannot reach.

A general solver factors a matrix with r(r + 1)/2 rows for an r × r unknown, at a cost of r⁶.
Each constraint here has rank one, so for m rows the Newton system reduces to an m × m sum of
elementwise products, at a cost of (m + r)³. The steps are Mehrotra's predictor and corrector, in
the Helmberg–Kojima–Monteiro direction. With e = y − Ψβ and Z = I − ΦᵀΛΦ, they follow

    diag(ΦAΦᵀ) = e² + s,    γβ = ΨᵀΛe,    AZ = μI,    λs = μ        as μ falls to 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ....common.validation import Floats
from .program import Candidate, Program

__all__ = ["solve_interior"]

_MAX_STEPS = 100


class _Point(NamedTuple):
    """An iterate, or a step from one."""

    matrix: Floats  # A
    coefficients: Floats  # β
    multipliers: Floats  # λ
    slacks: Floats  # s
    dual: Floats  # Z

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point(*(value + length * change for value, change in zip(self, step, strict=True)))

    def gap(self) -> float:
        return float(np.vdot(self.matrix, self.dual) + self.multipliers @ self.slacks)


def solve_interior(program: Program, start: Floats, tolerance: float) -> tuple[Candidate, str]:
    """Return the last iterate, and why the method stopped. The rows of Φ must have length 1."""
    features = program.variance_features
    rows, rank = features.shape
    if rows < rank:  # the solution lies in the span of the rows
        span, triangle = np.linalg.qr(features.T)
        smaller = Program(triangle.T, program.mean_features, program.targets, program.gamma)
        found, status = solve_interior(smaller, start, tolerance)
        return found._replace(matrix=span @ found.matrix @ span.T), status

    multipliers = program.feasible_multipliers(np.ones(rows)) / 2
    squares = program.residuals(start) ** 2
    height = 2 * max(float(squares.max()), 1.0)
    dual = np.eye(rank) - (features.T * multipliers) @ features
    point = _Point(height * np.eye(rank), start, multipliers, height - squares, dual)
    status = "ran out of steps"
    for _ in range(_MAX_STEPS):
        try:
            system = _Newton(program, point)
        except np.linalg.LinAlgError:
            status = "met a singular system"
            break
        gap = point.gap()
        if gap + system.infeasibility <= tolerance * max(np.trace(point.matrix), 1e-3):
            status = "converged"
            break
        predictor = system.step(0.0, None)
        reach = min(1.0, system.longest(predictor))
        centring = max(point.moved(predictor, reach).gap() / gap, 0.0) ** 2
        corrector = system.step(centring * gap / (rows + rank), predictor)
        point = point.moved(corrector, min(1.0, (0.9 + 0.09 * reach) * system.longest(corrector)))
    candidate = Candidate(point.matrix, point.coefficients, point.multipliers)
    return candidate, f"the interior-point method {status}"


class _Newton:
    """The linearised conditions at one iterate, factored once for both steps."""

    def __init__(self, program: Program, point: _Point) -> None:
        self.program, self.point = program, point
        phi, psi = program.variance_features, program.mean_features
        self.matrix_whitener = _inverse_cholesky(point.matrix)
        self.dual_whitener = _inverse_cholesky(point.dual)
        self.dual_inverse = self.dual_whitener.T @ self.dual_whitener
        self.phi_matrix, self.phi_inverse = phi @ point.matrix, phi @ self.dual_inverse
        self.residuals = program.residuals(point.coefficients)

        schur = self.phi_matrix @ phi.T
        shortfall = self.residuals**2 + point.slacks - schur.diagonal()
        schur *= self.phi_inverse @ phi.T
        self.mean_whitener = _inverse_cholesky(
            program.gamma * np.eye(psi.shape[1]) + (psi.T * point.multipliers) @ psi
        )
        self.whitened = psi @ self.mean_whitener.T
        self.gradient = self.mean_whitener @ (
            program.gamma * point.coefficients - (point.multipliers * self.residuals) @ psi
        )
        if psi.size:
            coupling = np.sqrt(2) * self.residuals[:, None] * self.whitened
            schur += coupling @ coupling.T
        diagonal = schur.diagonal() * (1 + 1e-13) + point.slacks / point.multipliers
        np.fill_diagonal(schur, diagonal)
        self.cholesky = _cholesky(schur)
        self.infeasibility = max(shortfall.max(), 0.0) + self.gradient @ self.gradient

    def step(self, mu: float, predictor: _Point | None) -> _Point:
        """Return the Newton step towards μ, with the predictor's second-order terms if given."""
        point, phi, psi = self.point, self.program.variance_features, self.program.mean_features
        needed, gradient = self.residuals**2, self.gradient
        matrix_goal, slack_goal = mu * self.dual_inverse, mu / point.multipliers
        if predictor is not None:
            shift = psi @ predictor.coefficients
            needed = needed + shift**2
            gradient = gradient + (predictor.multipliers * shift) @ self.whitened
            matrix_goal -= predictor.matrix @ predictor.dual @ self.dual_inverse
            slack_goal -= predictor.slacks * predictor.multipliers / point.multipliers
        right = needed + slack_goal - np.einsum("ij,ij->i", phi @ matrix_goal, phi)
        right += 2 * self.residuals * (self.whitened @ gradient)
        change = lapack.dpotrs(self.cholesky, right, lower=True)[0]
        matrix = matrix_goal - point.matrix + (self.phi_matrix.T * change) @ self.phi_inverse
        return _Point(
            (matrix + matrix.T) / 2,
            ((self.residuals * change) @ self.whitened - gradient) @ self.mean_whitener,
            change,
            slack_goal - point.slacks * (1 + change / point.multipliers),
            -(phi.T * change) @ phi,
        )

    def longest(self, step: _Point) -> float:
        """Return how far the step can go before it leaves a cone."""
        steepest = min(
            np.linalg.eigvalsh(self.matrix_whitener @ step.matrix @ self.matrix_whitener.T)[0],
            np.linalg.eigvalsh(self.dual_whitener @ step.dual @ self.dual_whitener.T)[0],
            (step.multipliers / self.point.multipliers).min(),
            (step.slacks / self.point.slacks).min(),
        )
        return 1 / max(-float(steepest), 1e-9)


def _cholesky(matrix: Floats) -> Floats:
    triangle, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return triangle


def _inverse_cholesky(matrix: Floats) -> Floats:
    return lapack.dtrtri(_cholesky(matrix), lower=True)[0] if matrix.size else matrix
