"""A solution that is carried from one problem to the next along a path, and checked on arrival."""

import numpy as np
from scipy.linalg import qr

from ....common.errors import SolverError
from ....common.validation import Floats, Ints
from ..kernels import Kernel
from .elbow import PathRows, State
from .events import DONE, FULL, NEEDS_ROW, UNFINISHED, follow_stretches
from .problem import RIDGE, QuantileDual

__all__ = ["ActiveSet", "empty_state", "event_limit", "row_limit"]

_KERNEL_ENTRIES = 50_000_000  # held at once: 400 MB
_WHOLE_GRAM = 400  # up to this many rows, computing all of K beats asking for rows
_LARGEST_ELBOW = 4000
_CORRECTIONS = 4


def row_limit(rows: int) -> int:
    """Return how many rows of the kernel matrix may be held."""
    return min(rows, max(200, _KERNEL_ENTRIES // rows))


def event_limit(rows: int) -> int:
    """Return the number of events after which a path counts as stuck."""
    return 1000 + 100 * rows


def empty_state(rows: int, features: int, largest_elbow: int) -> State:
    """Allocate a state. The factor's memory is only touched as the elbow grows."""
    capacity = min(largest_elbow, _LARGEST_ELBOW) + 1
    return State(
        capacity=capacity,
        duals=np.zeros(rows),
        residuals=np.zeros(rows),
        sides=np.zeros(rows),
        coefficients=np.zeros(features),
        elbow=np.zeros(capacity, dtype=np.int64),
        counts=np.zeros(3, dtype=np.int64),
        inverse=np.zeros((features, features)),
        loadings=np.zeros((capacity, features)),
        factor=np.empty(capacity * (capacity + 1) // 2),
        dual_rates=np.zeros(capacity),
        coefficient_rates=np.zeros(features),
        residual_rates=np.zeros(rows),
        scratch=np.zeros((2, capacity)),
    )


class ActiveSet:
    """The left, elbow and right sets of a problem, with the kernel rows that the elbow needs."""

    def __init__(self, problem: QuantileDual, kernel: Kernel, gram: Floats | None = None) -> None:
        n, d = problem.features.shape
        self.problem, self.kernel = problem, kernel
        if gram is None and n <= _WHOLE_GRAM:
            gram = kernel(problem.points, problem.points)
        self._whole = gram is not None
        slots = np.arange(n) if self._whole else np.full(n, -1)
        gram = np.empty((row_limit(n), n)) if gram is None else gram
        features = problem.features.T.copy()
        self.rows = PathRows(n, d, gram, slots, features, problem.lower, problem.upper)
        if d > min(len(gram), _LARGEST_ELBOW):
            raise SolverError(f"{d:,} linear features are too many for {n:,} rows")
        self.state = empty_state(n, d, len(gram))
        self._product_duals, self.product = np.zeros(n), np.zeros(n)  # Kυ, as last checked

    @property
    def elbow(self) -> Ints:
        """The rows that the fit passes through."""
        return self.state.elbow[: self.state.counts[0]]

    def restore(self, solved: State, product: Floats) -> None:
        """Return to an earlier solution, whose Kυ is `product`."""
        for name in ("duals", "residuals", "sides", "coefficients"):
            getattr(self.state, name)[:] = getattr(solved, name)
        self.state.counts[0] = solved.counts[0]
        self.elbow[:] = solved.elbow[: solved.counts[0]]
        self._product_duals, self.product = solved.duals, product
        self.refactor()

    def solve(self, lam: float, distances: Floats | None = None) -> bool:
        """Solve at `lam` with no earlier solution. Return whether the result is optimal.

        `distances` may guess each score less its fit; the rows must then come nearest first.
        """
        problem, n = self.problem, len(self.problem.scores)
        if distances is not None and self._solve_from(lam, distances, n // 4, 0):
            return True
        order = np.argsort(problem.scores)
        weights = np.cumsum((problem.upper - problem.lower)[order])
        middle = order[min(n - 1, np.searchsorted(weights, (1 - problem.alpha) * weights[-1]))]
        distances = problem.scores - problem.scores[middle]
        return any(self._solve_from(lam, distances, n, seed) for seed in range(2))

    def _solve_from(self, lam: float, distances: Floats, width: int, seed: int) -> bool:
        """Split the rows by the sign of `distances`, and follow a path from there.

        Any split is exactly optimal for some scores and some value of Φᵀυ, and the path leads from
        that problem to the real one. It watches the first `width` rows; corrections watch all.
        """
        problem, state = self.problem, self.state
        n, d = problem.features.shape
        state.sides[:] = np.where(distances > 0, 1.0, -1.0)
        state.duals[:] = np.where(distances > 0, problem.upper, problem.lower)
        apart = np.random.default_rng(seed).uniform(0.01, 0.02, n) * (1 + lam * problem.spread)
        state.residuals[:] = lam * distances + state.sides * apart  # no two events coincide
        if d:
            weighted = self.rows.features / (0.1 + np.minimum(abs(distances) / problem.spread, 1))
            state.elbow[:d] = qr(weighted, mode="r", pivoting=True, check_finite=False)[1][:d]
        state.counts[0] = d
        state.sides[self.elbow] = state.residuals[self.elbow] = state.duals[self.elbow] = 0
        state.coefficients[:] = 0
        linear, balance = lam * problem.scores, np.zeros(d)
        pull = self.residuals(linear) - state.residuals
        if self.elbow.max(initial=0) >= width:
            width = n
        arrived = self._move(lam, pull[:width], balance) == DONE
        return arrived and self.settle(lam, linear, balance) == DONE

    def settle(self, lam: float, linear: Floats, balance: Floats) -> int:
        """Check the solution against a problem, and follow a path to it while it falls short.

        `linear` takes the place of λS, and `balance` is Φᵀυ. DONE means that the check passed.
        """
        state = self.state
        for _ in range(_CORRECTIONS):
            residuals = self.residuals(linear)
            violation = self.problem.violation(state.duals, residuals, balance)
            state.residuals[:] = np.where(state.sides * residuals > 0, residuals, 0.0)
            pull = residuals - state.residuals
            allowed = self.problem.tolerance(lam, state.coefficients) / 2
            if violation <= allowed and np.abs(pull).max() <= allowed:
                return DONE
            if (status := self._move(lam, pull, balance)) != DONE:
                return status
        return UNFINISHED

    def residuals(self, linear: Floats) -> Floats:
        """Compute the residuals from the duals and coefficients, not from the path."""
        duals, points = self.state.duals, self.problem.points
        if self._whole:
            self.product = self.rows.gram @ duals
        else:
            moved = np.flatnonzero(duals != self._product_duals)
            changes = (duals - self._product_duals)[moved]
            self.product = self.product + self.kernel.product(points, points[moved], changes)
            self._product_duals = duals.copy()
        fits = self.problem.features @ self.state.coefficients + self.product + RIDGE * duals
        return linear - fits

    def advance(
        self, lam: float, p: Floats, q: Floats, length: float, events: int
    ) -> tuple[int, float]:
        """Follow a path on the first len(p) rows, computing kernel rows as it asks for them."""
        state, slack = self.state, self.problem.slack(lam)
        last, lengths = int(state.counts[2]) + events, np.array([length], dtype=float)
        unused = np.empty((1, self.rows.n + self.rows.d))
        while True:
            left = last - int(state.counts[2])
            status, _ = follow_stretches(self.rows, state, p, q, lengths, slack, left, 0, unused)
            if status == FULL:
                raise SolverError(
                    f"the fit passes through more than {state.capacity - 1:,} rows, too many "
                    "to hold in memory; raise lam, lower gamma, or calibrate on fewer rows"
                )
            if status != NEEDS_ROW:
                return status, float(lengths[0])
            self._fetch_rows()

    def refactor(self) -> None:
        """Drop the factorisation, and with it the rounding of its updates."""
        basis = self.problem.features[self.elbow[: len(self.state.coefficients)]]
        try:
            self.state.inverse[:] = np.linalg.inv(basis)
        except np.linalg.LinAlgError:
            self.state.inverse[:] = np.nan  # fails the next check
        self.state.counts[1] = 0

    def _move(self, lam: float, pull: Floats, balance: Floats) -> int:
        self.refactor()
        unmet = balance - self.rows.features @ self.state.duals
        return self.advance(lam, pull, unmet, 1.0, event_limit(len(pull)))[0]

    def _fetch_rows(self) -> None:
        gram, slots, points = self.rows.gram, self.rows.slots, self.problem.points
        missing = self.elbow[slots[self.elbow] < 0]
        # Rows that left the elbow are kept for a while, since many come back.
        if np.count_nonzero(slots >= 0) + len(missing) > min(len(gram), 4 * len(self.elbow) + 200):
            slots[self.state.sides != 0] = -1
        taken = np.zeros(len(gram), dtype=bool)
        taken[slots[slots >= 0]] = True
        slots[missing] = np.flatnonzero(~taken)[: len(missing)]
        gram[slots[missing]] = self.kernel(points[missing], points)
