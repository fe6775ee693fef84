"""The λ-path: every solution of the kernel quantile regression as the penalty falls.

It starts at a λ so large that the fit is the linear quantile regression. From there the duals and
λη are linear in λ between events.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, Ints, check_fraction, check_positive
from ..inputs import as_features, as_points, as_scores
from ..kernels import Kernel
from .problem import RIDGE, QuantileDual

__all__ = ["LambdaPath", "Samples", "kernel_quantile_path", "sample_path"]


@dataclass(frozen=True)
class LambdaPath:
    """The solution at each breakpoint. The fit is K @ duals / λ + features @ coefficients."""

    lams: Floats  # falling
    duals: Floats  # (breakpoints, rows)
    coefficients: Floats  # (breakpoints, features)
    elbow_sizes: Ints  # equal rows count once
    fallbacks: int

    def __repr__(self) -> str:
        return f"LambdaPath(breakpoints={len(self.lams)}, fallbacks={self.fallbacks})"

    def at(self, lam: float) -> tuple[Floats, Floats]:
        """Return the duals and coefficients at any λ within the path.

        Parameters
        ----------
        lam : float
            The penalty.

        Returns
        -------
        duals, coefficients : ndarray
            One for each row, and one for each linear feature.

        Examples
        --------
        >>> kernel_quantile_path(np.arange(21), np.arange(21), lam_max=1e6).at(1e5)[1].round(1)
        array([18.])
        """
        if not self.lams[-1] <= check_positive(lam, "lam") <= self.lams[0]:
            raise InputError(
                f"lam must lie from {self.lams[-1]:g} to {self.lams[0]:g}, not {lam!r}"
            )
        below = max(1, int(np.searchsorted(-self.lams, -lam)))
        pair = slice(below - 1, below + 1)
        high, low = self.lams[pair]
        weights = np.array([lam - low, high - lam]) / (high - low)
        return weights @ self.duals[pair], weights * self.lams[pair] @ self.coefficients[pair] / lam


def kernel_quantile_path(
    X: ArrayLike,
    scores: ArrayLike,
    *,
    features: ArrayLike | None = None,
    alpha: float = 0.1,
    kernel: Kernel | None = None,
    lam_min: float | None = None,
    lam_max: float | None = None,
) -> LambdaPath:
    """Trace the λ-path, and check the KKT conditions at each breakpoint.

    Where an event cannot be resolved, a direct solve at a λ 1% lower bridges it and is counted in
    `fallbacks`; `at` is approximate on that stretch.

    Parameters
    ----------
    X : array-like of shape (rows, columns)
        The cases' features.
    scores : array-like of shape (rows,)
        Nonconformity scores, larger for a worse fit.
    features : array-like of shape (rows, terms), optional
        The whole linear part, or else an intercept.
    alpha : float
        The regression is of the 1 − α quantile.
    kernel : Kernel, optional
        By default, the RBF with γ = 1.
    lam_min, lam_max : float, optional
        The path's ends; by default they follow the scores' spread.

    Returns
    -------
    LambdaPath
        The solution at each breakpoint.

    Examples
    --------
    >>> path = kernel_quantile_path(np.arange(21.0), np.arange(21.0), lam_max=1e6)
    >>> round(float(path.coefficients[0, 0]), 3)
    18.0
    """
    from .active_set import ActiveSet
    from .events import DONE, UNFINISHED
    from .fallback import fit_directly

    points = as_points(X)
    if not len(points):
        raise InputError("X has no rows")
    problem = QuantileDual.build(
        points,
        as_scores(scores, len(points)),
        as_features(features, len(points)),
        check_fraction(alpha, "alpha"),
    )
    lam = 1e3 * len(points) / problem.spread if lam_max is None else lam_max
    end = 0.05 / problem.spread if lam_min is None else lam_min
    lam, end = check_positive(lam, "lam_max"), check_positive(end, "lam_min")
    if end >= lam:
        raise InputError(f"lam_min ({end:g}) must be below lam_max ({lam:g})")
    active = ActiveSet(problem, kernel or Kernel())
    state, zero = active.state, np.zeros(problem.features.shape[1])
    solutions: dict[float, tuple[Floats, Floats]] = {}
    solved, fallbacks, stalled = active.solve(lam), 0, 0
    while True:
        if solved:
            solutions[lam] = state.duals.copy(), state.coefficients.copy()
        else:
            solutions[lam] = fit_directly(problem, active.kernel, lam, state.duals)
            fallbacks += 1
        if lam == end:
            break
        if solved:
            status, left = active.advance(lam, -problem.scores, zero, lam - end, 1)
            reached = min(lam, end + left)
            stalled = stalled + 1 if reached == lam else 0
            solved = status in (DONE, UNFINISHED) and stalled <= 10 * len(points)
            solved = solved and active.settle(reached, reached * problem.scores, zero) == DONE
            lam = reached if solved else max(end, 0.99 * lam)
        else:
            lam = max(end, 0.99 * lam)
            solved = active.solve(lam)
    lams = np.array(list(solutions))
    duals, coefficients = (np.array(part) for part in zip(*solutions.values(), strict=True))
    shares = 1 / np.bincount(problem.merged)
    return LambdaPath(
        lams,
        (duals * shares)[:, problem.merged],
        coefficients @ problem.to_features.T / lams[:, None],
        _elbow_sizes(problem, duals),
        fallbacks,
    )


@dataclass(frozen=True)
class Samples:
    """Solutions at the first few of some λ, one a row, in the problem's own terms."""

    duals: Floats
    coefficients: Floats
    residuals: Floats
    elbow_sizes: Ints
    fallbacks: int


def sample_path(
    problem: QuantileDual, kernel: Kernel, gram: Floats, lams: Floats, largest_elbow: int
) -> Samples:
    """Follow the path through the falling `lams`, until the elbow outgrows `largest_elbow`."""
    from .active_set import ActiveSet, event_limit
    from .events import DONE, follow_stretches
    from .fallback import fit_directly

    n, d = problem.features.shape
    active = ActiveSet(problem, kernel, gram)
    solutions = np.zeros((len(lams), n + d))
    duals, coefficients = solutions[:, :n], solutions[:, n:]
    residuals = np.zeros_like(duals)

    def check(part: slice) -> Floats:
        fits = duals[part] @ gram + RIDGE * duals[part] + coefficients[part] @ problem.features.T
        residuals[part] = lams[part, None] * problem.scores - fits
        violations = problem.violation(duals[part], residuals[part])
        return violations / problem.tolerance(lams[part], coefficients[part])

    done = fallbacks = 0
    while done < len(lams):  # one round, unless the path must start afresh
        status, count = -1, 0
        if active.solve(lams[done]):
            status, count = follow_stretches(
                active.rows,
                active.state,
                -problem.scores,
                np.zeros(d),
                -np.diff(lams[done:], prepend=lams[done]),
                problem.slack(lams[-1]),
                event_limit(n),
                largest_elbow,
                solutions[done:],
            )
        sound = int(np.cumprod(check(slice(done, done + count)) <= 1).sum())
        if not sound:
            duals[done], coefficients[done] = fit_directly(problem, kernel, lams[done], duals[done])
            check(slice(done, done + 1))
            fallbacks += 1
        done += max(sound, 1)
        if status == DONE and sound == count:
            break
    sizes = _elbow_sizes(problem, duals[:done])
    return Samples(duals[:done], coefficients[:done], residuals[:done], sizes, fallbacks)


def _elbow_sizes(problem: QuantileDual, duals: Floats) -> Ints:
    return ((duals > problem.lower + 1e-9) & (duals < problem.upper - 1e-9)).sum(axis=1)
