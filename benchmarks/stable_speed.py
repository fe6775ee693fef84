"""Time stable conformal prediction against cvxpy and the dense formula, and at 100,000 rows."""

import warnings

import numpy as np

from fedcp.client.calibrators.stable import (
    HuberRidge,
    HuberSGD,
    LooseBoundWarning,
    StableConformal,
)
from fedcp.common.conformal.quantiles import conformal_rank
from harness import Targets, best_time, peak_megabytes

COLUMNS, LAM = 100, 2.0
RIDGE = HuberRidge(lam=LAM, epsilon=1.0, fit_intercept=False)
SGD = HuberSGD(0.001, 15, fit_intercept=False, random_state=0)


def draw(rows):
    rng = np.random.default_rng(rows)
    X, T = rng.normal(scale=COLUMNS**-0.5, size=(2, rows, COLUMNS))
    return X, X @ rng.normal(size=COLUMNS) + rng.normal(size=rows), T


def ours(learner, X, y, T):
    return StableConformal(learner).fit(X, y).predict_interval(T)


def cvxpy_and_dense_formula(X, y, T):
    import cvxpy as cp

    rows, theta = len(y), cp.Variable(COLUMNS)
    loss = cp.sum(cp.huber(y - X @ theta, 1.0)) / (2 * rows)
    cp.Problem(cp.Minimize(loss + LAM / 2 * cp.sum_squares(theta))).solve()
    lengths, own = np.linalg.norm(X, axis=1), np.linalg.norm(T, axis=1)
    moves = 2 * (own + lengths.mean()) / (LAM * (rows + 1))
    index = conformal_rank(rows, 0.1) - 1
    corrected = np.abs(y - X @ theta.value) + np.outer(moves, lengths)
    radii = np.partition(corrected, index, axis=1)[:, index] + own * moves
    return (T @ theta.value)[:, None] + np.outer(radii, [-1, 1])


def interpreted_sgd(X, y):
    rng, theta = np.random.default_rng(0), np.zeros(COLUMNS)
    for _ in range(SGD.epochs):
        for row in rng.permutation(len(y)):
            theta += SGD.learning_rate * min(max(y[row] - X[row] @ theta, -1), 1) * X[row]
    return theta


def scaling(targets):
    small, large = draw(10_000), draw(100_000)
    for name, learner in (("Huber ridge", RIDGE), ("SGD", SGD)):
        short = best_time(lambda learner=learner: ours(learner, *small), 7, cpu=True)
        long = best_time(lambda learner=learner: ours(learner, *large), 5, cpu=True)
        print(f"{name}: {short:.3f} s at n = m = 10,000, {long:.3f} s at 100,000")
        targets.at_most(f"{name}, cost of 100,000 over 10,000", long / short, 20)
    X, y, T = large
    model = StableConformal(RIDGE).fit(X, y)
    seconds = best_time(lambda: model.screen(T, 0.0, score="residual"), 2, cpu=True)
    print(f"screening 100,000 candidates: {seconds:.3f} s")
    targets.at_most("peak memory of the process, MB", peak_megabytes(), 1000)


def against_peers(targets):
    X, y, T = draw(2000)
    gap = np.abs(ours(RIDGE, X, y, T) - cvxpy_and_dense_formula(X, y, T)).max()
    peer = best_time(lambda: cvxpy_and_dense_formula(X, y, T), 3, cpu=True)
    ridge = best_time(lambda: ours(RIDGE, X, y, T), 30, cpu=True)
    print(f"n = m = 2000: {ridge * 1e3:.2f} ms; cvxpy and the dense formula {peer:.2f} s")
    targets.at_most("largest difference between the intervals", gap, 1e-6)
    targets.at_least("Huber ridge, speed-up", peer / ridge, 200)
    loop = best_time(lambda: interpreted_sgd(X, y), 3, cpu=True)
    compiled = best_time(lambda: SGD.fit(X, y), 30, cpu=True)
    targets.at_least("SGD, speed-up over a Python loop", loop / compiled, 10)
    block = X[:100, :10], y[:100], T[:100, :10]
    seconds = best_time(lambda: ours(None, *block), 100, cpu=True)
    print(f"defaults at n = m = 100, d = 10: {seconds * 1e3:.2f} ms")


def main():
    warnings.simplefilter("ignore", LooseBoundWarning)
    targets = Targets()
    scaling(targets)  # first, so that the peak memory is ours and not cvxpy's
    against_peers(targets)
    targets.finish()


if __name__ == "__main__":
    main()
