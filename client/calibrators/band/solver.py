"""Constraint generation: solve on a few rows, add those left outside the band, and repeat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....common.errors import SolverError
from ....common.validation import Floats, Ints
from ..kernels import squared_norms
from .conic import solve_conic
from .interior import solve_interior
from .program import Program

__all__ = ["Solution", "check_gap", "solve"]

MAX_GAP = 1e-4  # a solution that may be further from the optimum than this is refused
_CLARABEL_RANK = 12
_CLARABEL_MEAN_RANK = 24
_BATCH = 24


class Solution(NamedTuple):
    """A feasible point, with A = factor · factorᵀ, and a lower bound on the optimum."""

    factor: Floats
    coefficients: Floats
    lower_bound: float


def solve(program: Program, *, tolerance: float = 1e-7) -> Solution:
    """Return a solution that meets every constraint and is within `MAX_GAP` of the optimum."""
    program = program.normalised()
    start = program.pilot()
    scale = float(np.abs(program.residuals(start)).max())
    if scale == 0:
        factor = np.zeros((program.variance_features.shape[1], 1))
        return Solution(factor, start, program.objective(factor, start))
    try:
        unit = _generate(
            replace(program, targets=program.targets / scale), start / scale, tolerance
        )
    except np.linalg.LinAlgError as error:
        raise SolverError(f"the band's program could not be solved: {error}") from None
    return Solution(unit.factor * scale, unit.coefficients * scale, unit.lower_bound * scale**2)


def check_gap(objective: float, lower_bound: float, cause: str) -> float:
    """Return the relative duality gap, or refuse a solution that may be far from the optimum."""
    gap = abs(objective - lower_bound) / objective if objective else 0.0
    if not gap <= MAX_GAP:
        raise SolverError(
            f"the band's program was not solved accurately: {cause}, and the relative duality "
            f"gap is {gap:.2g} where {MAX_GAP:g} is allowed. Standardise the features, or try a "
            "larger gamma or a simpler kernel"
        )
    return gap


def _generate(program: Program, start: Floats, tolerance: float) -> Solution:
    features = program.variance_features
    rank = features.shape[1]
    small = rank <= _CLARABEL_RANK and len(start) <= _CLARABEL_MEAN_RANK
    method = solve_conic if small else solve_interior
    batch = _BATCH if small else max(4 * _BATCH, 2 * len(start))
    squares = program.residuals(start) ** 2
    # One number for each distinct x: real tables repeat few of them many times.
    both = np.hstack([features, program.mean_features])
    places = np.einsum("ij,j->i", both, np.cos(np.arange(both.shape[1])))
    rows = _first_rows(features, squares, places, batch)
    shed = np.zeros(len(squares), dtype=bool)
    while True:
        working = program.take(rows)
        candidate, status = method(working, start, tolerance)
        if not all(np.isfinite(part).all() for part in candidate):
            raise SolverError(f"the band's program could not be solved: {status}")
        values, vectors = np.linalg.eigh(candidate.matrix)
        kept = values >= min(values[-1], 0.1 * tolerance * values[-1])
        factor = vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
        squares = program.residuals(candidate.coefficients) ** 2
        slack = tolerance * max(values[-1], tolerance)
        excess = squares / (squared_norms(features @ factor) + slack)
        outside = np.setdiff1d(np.flatnonzero(excess > 1 + 10 * tolerance), rows)
        if len(outside) == 0:
            break
        if len(rows) > 2 * batch:
            # Shed rows that are well inside, but each once only, so that the loop must end.
            idle = (excess[rows] < 0.8) & ~shed[rows]
            shed[rows[idle]] = True
            rows = rows[~idle]
        worst = _worst(excess[outside], places[outside], max(batch, len(rows) // 2))
        rows = np.concatenate([rows, outside[worst]])
    factor = _shelter(features, squares, factor, 1 + 10 * tolerance)
    lower_bound = working.lower_bound(candidate.multipliers)
    check_gap(program.objective(factor, candidate.coefficients), lower_bound, status)
    return Solution(factor, candidate.coefficients, lower_bound)


def _worst(values: Floats, places: Floats, count: int) -> Ints:
    """Return the positions of the largest values, at most one for each place."""
    order = np.argsort(-values)
    firsts = np.unique(places[order], return_index=True)[1]
    return order[np.sort(firsts)[:count]]


def _first_rows(features: Floats, squares: Floats, places: Floats, count: int) -> Ints:
    """Guess the rows that bind: the largest residuals, overall and in each part of the space."""
    live = np.flatnonzero(features.any(axis=1))
    if len(live) <= count:
        return live
    chosen = list(_worst(squares, places, count // 2))
    variances = np.zeros(len(squares))
    for _ in range(count // 2):
        row = int((squares - variances).argmax())
        chosen.append(row)
        # Count the row's close neighbours as covered, so that the next choice lies elsewhere.
        variances = np.maximum(variances, squares[row] * (features @ features[row]) ** 8)
    return np.intersect1d(chosen, live)


def _shelter(features: Floats, squares: Floats, factor: Floats, growth: float) -> Floats:
    """Close what the solver's tolerance left open.

    A slight growth of A covers most rows. Where the variance is near zero no slight growth can,
    so such a row gets a rank-one term of its own, which costs just its shortfall.
    """
    variances = squared_norms(features @ factor)
    near = (squares > variances) & (squares <= growth * variances)
    growth = float((squares[near] / variances[near]).max(initial=1.0)) * (1 + 1e-12)
    columns = [factor * np.sqrt(growth)]
    shortfall = squares - growth * variances
    while shortfall[row := shortfall.argmax()] > 0:
        columns.append(features[row] * np.sqrt(shortfall[row]))
        shortfall -= (features @ columns[-1]) ** 2
        shortfall[row] = 0
    return np.column_stack(columns)
