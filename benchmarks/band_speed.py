"""Time prediction bands against the paper's n × n programs in cvxpy with SCS."""

import time
import warnings
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

from fedcp.client.calibrators import BandRankWarning, PredictionBand
from fedcp.client.calibrators.band import solver
from harness import Targets, best_time, peak_megabytes

KERNEL_GAMMA = 0.5
GAMMA = 10.0


def draw(rows, columns=1):
    generator = np.random.default_rng(0)
    X = generator.uniform(-np.sqrt(3), np.sqrt(3), (rows, columns))
    return X, generator.normal(size=rows) * np.sqrt(1 + X[:, 0] + 4 * X[:, 0] ** 2)


def fit(X, y, program, **settings):
    band = PredictionBand(
        gamma=GAMMA, mean_gamma=KERNEL_GAMMA, variance_gamma=KERNEL_GAMMA, **settings
    )
    return band.fit(X, y, predictions=np.zeros(len(y)) if program == 1 else None)


def run_scs(X, y, program):
    """Return the full program's value, and the CPU time to build and solve it."""
    start = time.process_time()
    K = rbf_kernel(X, gamma=KERNEL_GAMMA)
    B = cp.Variable(K.shape, PSD=True)
    cost, squares = cp.trace(K @ B), y**2
    if program == 3:
        weights = cp.Variable(len(y))
        cost += GAMMA * cp.quad_form(weights, cp.psd_wrap(K))
        squares = cp.square(y - K @ weights)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(cp.multiply(K @ B, K), axis=1) >= squares])
    return problem.solve(solver=cp.SCS), time.process_time() - start


def many_features(targets):
    X, y = draw(5000, 10)
    for name, gamma, predictions in (
        ("program (1)", None, np.zeros(len(y))),
        ("program (3)", GAMMA, None),
        ("program (3), gamma chosen", None, None),
    ):
        start = time.process_time()
        band = PredictionBand(gamma=gamma).fit(X, y, predictions)
        print(
            f"n = 5,000, 10 features, {name}: {time.process_time() - start:.2f} s, rank "
            f"{band.rank_} (capped: {band.rank_capped_}), duality gap {band.duality_gap_:.1g}"
        )
    targets.at_most("peak memory, MB", peak_megabytes(), 2000)


def small_blocks():
    X, y = draw(60, 5)
    for name, predictions in (("program (1)", np.zeros(60)), ("program (3), gamma chosen", None)):
        seconds = best_time(lambda p=predictions: PredictionBand().fit(X, y, p), cpu=True)
        print(f"n = 60, 5 features, {name}: {1000 * seconds:.0f} ms")


def against_scs(targets, program):
    small, large = draw(100), draw(10_000)
    value, baseline = run_scs(*small, program)
    ours = best_time(lambda: fit(*small, program), 15, cpu=True)
    at_scale = best_time(lambda: fit(*large, program), cpu=True)
    objective = fit(*small, program).objective_
    print(
        f"program ({program}): SCS {baseline:.1f} s, fedcp {1000 * ours:.1f} ms, and "
        f"{1000 * at_scale:.0f} ms at n = 10,000; objectives {value:.5f} and {objective:.5f}"
    )
    targets.at_least(f"program ({program}), speed-up at n = 100", baseline / ours, 300)
    targets.at_most(f"program ({program}), n = 10,000 / SCS at n = 100", at_scale / baseline, 0.1)
    targets.at_most(f"program ({program}), objective error", abs(value / objective - 1), 1e-3)


def at_full_rank(targets):
    """With five features the kernel has no low rank, and Clarabel's cost per rank decides."""
    X, y = draw(100, 5)
    value, baseline = run_scs(X, y, 1)
    print(f"n = 100, 5 features, program (1): SCS {baseline:.1f} s")

    def error(name, max_rank):
        start = time.process_time()
        band = fit(X, y, 1, max_rank=max_rank)
        seconds, excess = time.process_time() - start, abs(band.objective_ / value - 1)
        print(f"  {name}, rank {band.rank_}: {seconds:.3f} s, objective error {excess:.2g}")
        return excess

    with patch.object(solver, "solve_interior", solver.solve_conic):
        for max_rank in (20, 40, 50):
            error("Clarabel", max_rank)
    targets.at_most("5 features, objective error", error("interior-point method", 100), 1e-3)


def main():
    warnings.simplefilter("ignore", BandRankWarning)
    targets = Targets()
    many_features(targets)  # first, so that the peak memory is not cvxpy's
    small_blocks()
    for program in (1, 3):
        against_scs(targets, program)
    at_full_rank(targets)
    targets.finish()


if __name__ == "__main__":
    main()
