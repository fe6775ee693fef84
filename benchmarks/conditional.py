"""Speed and memory of kernel-conditional calibration, against one Clarabel QP.

Run: python benchmarks/conditional.py
"""

import os
import resource
import subprocess
import sys
import tempfile

import clarabel
import numpy as np
from scipy import sparse

from fedcp.client.calibrators import KernelConditional
from fedcp.client.calibrators.kernels import Kernel
from harness import Targets, best_time, peak_megabytes

ALPHA, GAMMA, LAM = 0.1, 1.0, 2.0


def draw(rows, seed):
    """Three normal covariates, and absolute errors whose scale grows with the first."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rows, 3))
    return points, np.abs(rng.normal(size=rows)) * (0.5 + np.abs(points[:, 0]))


def clarabel_solver(points, scores, point):
    """Return a function that finds one cutoff. Building the matrices is left out of its time."""
    kernel, n, level = Kernel(gamma=GAMMA), len(scores), 1 - ALPHA - 1e-7
    row, identity = kernel(point[None], points)[0], sparse.identity(n)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    arguments = (
        sparse.csc_matrix(np.triu(kernel(points, points))),
        level * row - LAM * scores,
        sparse.vstack([sparse.csr_matrix(np.ones((1, n))), identity, -identity], format="csc"),
        np.concatenate([[-level], np.full(n, 1 - ALPHA), np.full(n, ALPHA)]),
        [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * n)],
        settings,
    )

    def cutoff():
        solution = clarabel.DefaultSolver(*arguments).solve()
        return (level + row @ solution.x + solution.z[0]) / LAM

    return cutoff


def measure(rows, new_points):
    """Return the model, and its CPU seconds for calibration and for a test point."""
    points, scores = draw(rows, 0)
    model = KernelConditional(ALPHA, gamma=GAMMA, lam=LAM, randomize=False, n_jobs=1)
    fit = best_time(lambda: model.conformalize(points, scores), 3 if rows < 5000 else 1, cpu=True)
    each = best_time(lambda: model.cutoffs(new_points), 3, cpu=True) / len(new_points)
    print(
        f"n = {rows:>6,}: calibration {1e3 * fit:7.1f} ms, {1e6 * each:6.1f} µs a test point, "
        f"{model.fallbacks_} fallbacks in {3 * len(new_points):,} paths"
    )
    return model, fit, each


def first_use(cache):
    """Return the CPU seconds of a new process that calibrates, with this cache of compiled code."""
    script = (
        "from fedcp.client.calibrators import KernelConditional as Model\n"
        "Model(gamma=1, lam=1).conformalize(range(30), range(30)).cutoffs([0])"
    )
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    variables = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", script], env=variables, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    targets, new_points = Targets(), draw(2000, 1)[0]
    points, scores = draw(300, 0)
    solve = clarabel_solver(points, scores, new_points[0])
    program = best_time(solve, cpu=True)
    print(f"one Clarabel QP at n = 300: {1e3 * program:.1f} ms")
    model, _, each = measure(300, new_points)
    targets.at_most(
        "difference from that QP", abs(model.cutoffs(new_points[:1])[0] - solve()), 1e-5
    )
    targets.at_least("speed-up a test point", program / each, 1000)

    tuned = KernelConditional(ALPHA, random_state=0)
    tuning = best_time(lambda: tuned.fit(points, scores), cpu=True)
    print(f"tuning on 300 rows: {1e3 * tuning:.1f} ms, {tuned.tuning_.fallbacks} fallbacks")
    targets.at_most("tuning, 5 bandwidths and 5 folds, in QPs", tuning / program, 3)
    tuned.conformalize(*draw(300, 2))
    each = best_time(lambda: tuned.cutoffs(new_points), cpu=True) / len(new_points)
    targets.at_least("speed-up a test point, tuned and randomised", program / each, 1000)

    many = draw(20_000, 3)[0]
    one = best_time(lambda: model.set_params(n_jobs=1).cutoffs(many), 3)
    every = best_time(lambda: model.set_params(n_jobs=-1).cutoffs(many), 3)
    print(f"all cores against one, wall time: {one / every:.2f} times as fast")

    _, small_fit, small_each = measure(2000, new_points)
    _, large_fit, large_each = measure(20_000, new_points)
    print(
        f"growth from 2,000 to 20,000: calibration {large_fit / small_fit:.0f} times, "
        f"a test point {large_each / small_each:.1f} times"
    )
    tuned = KernelConditional(ALPHA, random_state=0)
    seconds = best_time(
        lambda: tuned.conformalize(*draw(20_000, 0)).cutoffs(new_points), 1, cpu=True
    )
    print(f"n = 20,000, tuned, 2,000 cutoffs: {seconds:.1f} s, {tuned.fallbacks_} fallbacks")
    targets.at_most("peak memory, MB", peak_megabytes(), 2000)

    with tempfile.TemporaryDirectory() as cache:
        cold, warm = first_use(cache), first_use(cache)
    print(f"compiling: {cold - warm:.1f} s; a new process that finds the cache: {warm:.1f} s")
    targets.finish()


if __name__ == "__main__":
    main()
