"""The defaults of `fedcp local` beside split conformal prediction around gradient boosting.

    python benchmarks/local.py [ROWS]

Reads the folder named by FEDCP_REFERENCE_DATA. No table has a prediction column. Each method gets
the same 2,000 rows (or ROWS, or three quarters of a small table), and is judged on 2,000 others.
"""

import sys

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes, make_friedman1
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor

from fedcp.client.calibrators import SplitConformal
from fedcp.client.local import LocalCalibrator
from fedcp.client.local.rows import Rows
from fedcp.common.conformal.layout import Layout
from harness import Targets, reference_file

ALPHA, SPLITS, TEST_ROWS = 0.1, 3, 2000
CALIBRATORS = ("conditional", "band", "stable")


def reference_tables():
    for name in ("bikes", "earnings", "housing", "spending"):
        table = pd.read_csv(reference_file(f"{name}_predictions.csv.gz"))
        yield name, table.drop(columns=["prediction", "site"], errors="ignore")
    yield "boston", pd.read_csv(reference_file("boston.csv")).rename(columns={"MEDV": "target"})


def other_tables():
    rodents = pd.read_csv(reference_file("portal_rodents.csv")).rename(columns={"weight": "target"})
    yield "rodents", rodents.dropna(subset="target").drop(columns="site")
    yield "diabetes", load_diabetes(as_frame=True).frame
    X, y = make_friedman1(6000, noise=1, random_state=0)
    yield "Friedman", pd.DataFrame(X).assign(target=y)
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(6000, 20)), rng.normal(size=6000)
    level = X[:, :10].sum(axis=1) / 3
    shapes = {
        "one curve": 2 * np.sin(2 * X[:, 0]) + X[:, 1] + noise / 2,
        "interaction": 2 * X[:, 0] * X[:, 1] + 2 * (X[:, 2] > 0.5) + noise,
        "growing noise": 3 * level + np.exp(0.6 * level) * noise,
    }
    for name, y in shapes.items():
        yield name, pd.DataFrame(X).assign(target=y)


def judged(intervals, targets):
    """Return the interval score, and the coverage in each fifth of the intervals' centres."""
    lower, upper = intervals.T
    misses = np.maximum(lower - targets, 0) + np.maximum(targets - upper, 0)
    fifths = np.array_split(misses[np.argsort(lower + upper)] == 0, 5)
    return [np.mean(upper - lower + 2 / ALPHA * misses), *map(np.mean, fifths)]


def one_split(table, count, seed):
    """Return a row of results for each calibrator, and then for each way to boost."""
    table = table.sample(frac=1, random_state=seed)[: count + TEST_ROWS]
    features, targets = table.drop(columns="target"), table.target.to_numpy(float)
    numbers, texts = features.select_dtypes("number"), features.select_dtypes(exclude="number")
    rows = Rows(numbers.to_numpy(float), texts.fillna("").to_numpy(object), targets)
    layout = Layout(numeric=tuple(map(str, numbers)), categorical=tuple(texts))
    old, new = rows.cut(count)
    found = [
        LocalCalibrator.fit(name, old, layout, alpha=ALPHA).intervals(new) for name in CALIBRATORS
    ]
    X = pd.get_dummies(features).fillna(numbers[:count].mean()).to_numpy(float)
    for booster in (GradientBoostingRegressor, HistGradientBoostingRegressor):
        peer = SplitConformal(booster(random_state=0), ALPHA, random_state=0)
        found.append(peer.fit(X[:count], old.targets).predict_interval(X[count:]))
    return [judged(intervals, new.targets) for intervals in found]


def compare(tables, count):
    """Print each table's line, and return the geometric means of the calibrators' ratios."""
    ratios = []
    for name, table in tables:
        rows = min(count, 3 * len(table) // 4)
        results = np.mean([one_split(table, rows, seed) for seed in range(SPLITS)], axis=0)
        ours, peers = np.split(results, [len(CALIBRATORS)])
        peer = peers[peers[:, 0].argmin()]
        ratios.append(ours[:, 0] / peer[0])
        cells = [f"{row[0] / peer[0]:.2f} / {row[1:].min():.2f}" for row in (*ours, peer)]
        print(f"{name:14}", *(f"{cell:>13}" for cell in cells), flush=True)
    means = np.exp(np.log(ratios).mean(axis=0))
    print(f"{'geometric mean':14}", *(f"{mean:>6.2f}{'':7}" for mean in means))
    return means


def main():
    count, targets = int(sys.argv[1]) if len(sys.argv) > 1 else 2000, Targets()
    print("Interval score over that of the better booster / coverage in the worst fifth")
    print(f"{'':14}", *(f"{name:>13}" for name in (*CALIBRATORS, "boosting")))
    for name, tables in (("reference", reference_tables()), ("other", other_tables())):
        targets.at_most(f"conditional on the {name} tables", compare(tables, count)[0], 1)
    targets.finish()


if __name__ == "__main__":
    main()
