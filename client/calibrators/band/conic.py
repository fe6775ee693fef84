"""The factored program in Clarabel's conic form."""

import numpy as np
from scipy import sparse

from ....common.validation import Floats
from .program import Candidate, Program

__all__ = ["solve_conic"]


def solve_conic(program: Program, start: Floats, tolerance: float) -> tuple[Candidate, str]:
    """Return Clarabel's solution and its status.

    The unknowns are the triangle of A and u, where β = start + basis · u. Centring on a good β
    and whitening keep the numbers near 1 when the mean is far larger than the noise.
    """
    import clarabel

    rows, rank = program.variance_features.shape
    size = len(start)
    left, right = np.tril_indices(rank)
    packing = np.where(left == right, 1.0, np.sqrt(2))
    entries = len(packing)
    variances = program.variance_features[:, left] * program.variance_features[:, right] * packing
    residuals = program.residuals(start)
    quadratic = np.zeros(entries + size)
    linear = np.concatenate([left == right, np.zeros(size)])

    # Clarabel's constraints read: offsets − block · unknowns lies in the cones.
    if size == 0:
        basis = np.zeros((0, 0))
        block, offsets = -variances, -(residuals**2)
        cones = [clarabel.NonnegativeConeT(rows)]
    else:
        _, singular, directions = np.linalg.svd(program.mean_features / np.sqrt(rows))
        curvature = program.gamma + np.pad(singular**2, (0, size - len(singular)))
        basis = directions.T / np.sqrt(curvature)
        quadratic[entries:] = 2 * program.gamma / curvature
        linear[entries:] = 2 * program.gamma * start @ basis
        # v ≥ e² is the second-order cone v + 1 ≥ ‖(v − 1, 2e)‖.
        block = np.zeros((3 * rows, entries + size))
        block[0::3, :entries] = block[1::3, :entries] = -variances
        block[2::3, entries:] = 2 * program.mean_features @ basis
        offsets = np.column_stack([np.ones(rows), -np.ones(rows), 2 * residuals]).ravel()
        cones = [clarabel.SecondOrderConeT(3)] * rows

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.chordal_decomposition_enable = False
    settings.equilibrate_enable = False
    settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.diag(quadratic)),
        linear,
        sparse.csc_matrix(np.vstack([block, -np.eye(entries, entries + size)])),
        np.concatenate([offsets, np.zeros(entries)]),
        [*cones, clarabel.PSDTriangleConeT(rank)],
        settings,
    ).solve()

    unknowns, duals = np.array(solution.x), np.array(solution.z)[: len(offsets)]
    matrix = np.empty((rank, rank))
    matrix[left, right] = matrix[right, left] = unknowns[:entries] / packing
    multipliers = duals[0::3] + duals[1::3] if size else duals
    candidate = Candidate(matrix, start + basis @ unknowns[entries:], multipliers)
    return candidate, f"Clarabel ended with the status {solution.status}"
