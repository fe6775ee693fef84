"""The S-path: the cutoff of each test point, from the calibration rows' own solution.

A cutoff is the largest imputed score at which the test point's dual stays below a level U. That
score is the fit at the test point when its dual is fixed just under U. So the path moves the dual
from 0 to U, event by event, and the imputed score rises with it, piecewise linearly.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ....common.validation import Floats, Ints
from ..kernels import Kernel
from .active_set import ActiveSet, empty_state, event_limit, row_limit
from .elbow import PathRows, State
from .events import DONE, INFEASIBLE, UNFINISHED, follow_stretches
from .fallback import fit_directly, solve_directly
from .problem import BACK_OFF, QuantileDual
from .tracing import Batch, trace_score_paths

__all__ = ["ScorePath"]

_BATCH_ENTRIES = 100_000  # of the test points' kernel rows, for one task
_LARGE = 3000  # rows, from which a rough fit comes first


class ScorePath:
    """The calibration rows' solution at one λ, ready for test points.

    Rows are kept in order of distance from the fit. A test point nearly always moves only the
    nearest few, so its path runs in a window of them, which widens if the final check fails.
    """

    def __init__(self, problem: QuantileDual, kernel: Kernel, lam: float) -> None:
        self.kernel, self.lam = kernel, lam
        self.fallbacks = 0
        self._start: State | None = None
        problem, distances = _guess(problem, kernel, lam)
        active = ActiveSet(problem, kernel)
        if active.solve(lam, distances):
            order = np.lexsort([np.abs(active.state.residuals), active.state.sides != 0])
            problem = problem.reordered(order)
            self._start = _reordered(active, order)
            self._product = active.product[order]
            self.duals, self.coefficients = self._start.duals, self._start.coefficients
        else:
            self.fallbacks += 1
            self.duals, self.coefficients = fit_directly(problem, kernel, lam, active.state.duals)
        self.problem = problem
        self.tolerance = float(problem.tolerance(lam, self.coefficients))
        self._gram = np.empty((0, len(self.duals)))
        self._features = problem.features.T.copy()
        self._feature_norm = float(np.linalg.norm(problem.features, axis=1).max())

    def fit_at(self, points: Floats, features: Floats) -> Floats:
        """Return the calibration rows' quantile regression, with no test point added."""
        smooth = self.kernel.product(points, self.problem.points, self.duals)
        return (smooth + features @ self.problem.to_features @ self.coefficients) / self.lam

    def cutoffs(self, points: Floats, features: Floats, levels: Floats, threads: int) -> Floats:
        """Return each test point's cutoff, or infinity where its dual cannot reach its level."""
        fits = np.full(len(points), np.inf)
        pending = np.flatnonzero(self.problem.spans(features))
        features = features @ self.problem.to_features
        batch = max(16, _BATCH_ENTRIES // len(self.duals))
        for width in self._widths():
            if not len(pending):
                break
            trace = partial(self._trace, self._window(width), points, features, levels, fits)
            batches = [pending[start : start + batch] for start in range(0, len(pending), batch)]
            if threads > 1 and len(batches) > 1:
                with ThreadPoolExecutor(threads) as pool:
                    results = list(pool.map(trace, batches))
            else:
                results = [trace(rows) for rows in batches]
            pending = np.concatenate(results)
        if len(pending):
            active = ActiveSet(self.problem, self.kernel)
            for row in pending:
                fits[row] = self._trace_alone(active, points[row], features[row], levels[row])
        # Rounded up, so that a score that ties with its cutoff is covered.
        return (fits + 2 * self.tolerance) / self.lam

    def _widths(self) -> list[int]:
        if self._start is None:
            return []
        size, most = int(self._start.counts[0]), row_limit(len(self.duals))
        widths = [4 * size + 40]
        while 2 * widths[-1] < most:
            widths.append(4 * widths[-1])
        return [*widths[:-1], most]

    def _window(self, width: int) -> PathRows:
        problem, gram, start = self.problem, self._gram, self._start
        assert start is not None
        n, d = problem.features.shape
        if len(gram) < width:
            known, gram = gram, np.empty((width, n))
            gram[: len(known)] = known
            step = max(1, _BATCH_ENTRIES // n)
            for first in range(len(known), width, step):
                part = slice(first, min(first + step, width))
                gram[part] = self.kernel(problem.points[part], problem.points)
            self._gram = gram
        slots = np.where(np.arange(n) < width, np.arange(n), -1)
        rows = PathRows(n, d, gram[:width], slots, self._features, problem.lower, problem.upper)
        if start.counts[1] < start.counts[0]:  # a path of no length only factors the elbow
            still = np.zeros(width), np.zeros(d), np.zeros(1)
            follow_stretches(rows, start, *still, 1.0, 1, 0, np.empty((1, n + d)))
        return rows

    def _trace(
        self,
        window: PathRows,
        points: Floats,
        features: Floats,
        levels: Floats,
        fits: Floats,
        batch: Ints,
    ) -> Ints:
        """Fill in the fits that the window settles. Return the other rows."""
        problem, width = self.problem, len(window.gram)
        assert self._start is not None
        n, d = problem.features.shape
        state = empty_state(n, d, width)
        state.duals[:] = self.duals
        features, levels = features[batch], levels[batch]
        found, rays = np.empty(len(batch)), np.empty((len(batch), d))
        statuses = np.full(len(batch), UNFINISHED)
        kernels = self.kernel(points[batch], problem.points)
        trace_score_paths(
            window,
            state,
            self._start,
            Batch(kernels, features, levels, found, statuses, rays, np.empty(n + d)),
            width,
            problem.slack(self.lam),
            event_limit(width),
            self.tolerance,
            self._feature_norm,
        )
        settled, blocked = statuses == DONE, statuses == INFEASIBLE
        fits[batch[settled]] = found[settled]
        if blocked.any():
            balances = (BACK_OFF - levels[blocked, None]) * features[blocked]
            settled[blocked] = problem.separates(rays[blocked], balances)
        return batch[~settled]

    def _trace_alone(
        self, active: ActiveSet, point: Floats, features: Floats, level: float
    ) -> float:
        """Follow one path over all rows, with corrections. If that fails too, solve directly."""
        problem, lam, dual = self.problem, self.lam, level - BACK_OFF
        kernel = self.kernel(point[None], problem.points)[0]
        linear, balance = lam * problem.scores - dual * kernel, -dual * features
        if self._start is not None:
            active.restore(self._start, self._product)
            state = active.state
            status, _ = active.advance(lam, -dual * kernel, balance, 1.0, event_limit(len(kernel)))
            if status == DONE:
                status = active.settle(lam, linear, balance)
            if status == INFEASIBLE and problem.separates(state.coefficient_rates, balance):
                return np.inf
            if status == DONE:
                active.advance(lam, -kernel, -features, 0.0, 1)  # only sets the rates
                slope = kernel[active.elbow] @ state.dual_rates[: len(active.elbow)]
                slope += features @ state.coefficient_rates
                fit = level + kernel @ state.duals + features @ state.coefficients
                return float(fit + slope * BACK_OFF)
        self.fallbacks += 1
        linear = lam * problem.scores - level * kernel
        solution = solve_directly(
            problem, self.kernel, lam, linear, -level * features, balance, self.duals
        )
        if solution is None:
            return np.inf
        return float(level + kernel @ solution[0] + features @ solution[1])


def _guess(problem: QuantileDual, kernel: Kernel, lam: float) -> tuple[QuantileDual, Floats | None]:
    """Fit a quarter of a large problem's rows, and put all in order of distance from that fit."""
    if len(problem.scores) < _LARGE:
        return problem, None
    sample = np.sort(problem.merged)[::4]
    arrays = problem.points[sample], problem.scores[sample], problem.features[sample]
    rough = ScorePath(QuantileDual.build(*arrays, problem.alpha), kernel, lam / 2)
    distances = problem.scores - rough.fit_at(problem.points, problem.features)
    # Rows with rare features come early: their constraints cannot be met without them.
    order = np.argsort(np.abs(distances) / (0.1 + (problem.features**2).sum(axis=1)))
    return problem.reordered(order), distances[order]


def _reordered(active: ActiveSet, order: Ints) -> State:
    """Return a compact copy of a solution, with its rows in `order`."""
    (n, d), size = active.problem.features.shape, len(active.elbow)
    active.refactor()
    state = empty_state(n, d, size)
    for name in ("duals", "residuals", "sides"):
        getattr(state, name)[:] = getattr(active.state, name)[order]
    state.coefficients[:], state.inverse[:] = active.state.coefficients, active.state.inverse
    state.elbow[:size] = np.argsort(order)[active.elbow]
    state.counts[0] = size
    return state
