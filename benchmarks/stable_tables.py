"""Reproduce Tables 2 to 4 of Lee and Zhang, "Leave-One-Out Stable Conformal Prediction".

Table 2 is a mean over 100 data sets, with a standard error of up to 1.6% in length. So by default
it replays the paper's own data sets, which came from NumPy's legacy generator with seed 42.
`--seed` draws others. Tables 3 and 4 always use splits of their own.
"""

import argparse
import csv
import warnings
from collections import defaultdict

import numpy as np
from sklearn.datasets import load_diabetes

from fedcp.client.calibrators.stable import (
    BoundedBagging,
    FullConformal,
    HuberNetwork,
    HuberRidge,
    HuberSGD,
    KernelHuberRidge,
    LooseBoundWarning,
    MultiSplitConformal,
    OracleConformal,
    SplitConformal,
    StableConformal,
    benjamini_hochberg,
)
from harness import Targets, reference_file

METHODS = ("oracle", "full", "split", "RO", "LOO")
TABLE_2 = {  # coverage, then length, by method
    ("linear", "RLM"): ([0.903, 0.896, 0.903, 0.910, 0.910], [3.272, 3.300, 3.455, 3.442, 3.442]),
    ("linear", "SGD"): ([0.903, 0.896, 0.900, 0.911, 0.906], [3.252, 3.300, 3.420, 3.464, 3.405]),
    ("nonlinear", "RLM"): (
        [0.892, 0.886, 0.893, 0.897, 0.897],
        [3.659, 3.690, 3.812, 3.828, 3.827],
    ),
    ("nonlinear", "SGD"): (
        [0.892, 0.886, 0.895, 0.900, 0.894],
        [3.641, 3.690, 3.855, 3.849, 3.789],
    ),
}
TABLE_3 = {
    (1, "Boston", "RLM"): [0.920, 0.910, 0.910, 0.920, 0.920],
    (1, "Boston", "SGD"): [0.900, 0.920, 0.910, 0.900, 0.900],
    (1, "Diabetes", "RLM"): [0.910, 0.900, 0.890, 0.910, 0.910],
    (1, "Diabetes", "SGD"): [0.920, 0.910, 0.920, 0.930, 0.920],
    (100, "Boston", "RLM"): [0.906, 0.897, 0.898, 0.905, 0.905],
    (100, "Boston", "SGD"): [0.905, 0.901, 0.901, 0.910, 0.906],
    (100, "Diabetes", "RLM"): [0.900, 0.889, 0.894, 0.900, 0.900],
    (100, "Diabetes", "SGD"): [0.902, 0.890, 0.902, 0.914, 0.906],
}
# Power by an independent implementation, with the factor R in every row's bound.
TABLE_4 = {"cfBH": [0.663, 0.934, 0.994], "LOO-cfBH": [0.606, 0.915, 0.991]}
LEVELS = (0.1, 0.2, 0.3)


def learner(name, seed, epochs=15):
    if name == "RLM":
        return HuberRidge(lam=2.0, epsilon=1.0, fit_intercept=False)
    return HuberSGD(0.001, epochs, fit_intercept=False, random_state=seed)


def summary(intervals, truth):
    lower, upper = intervals.T
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def five_methods(name, seed, splitter, X, y, T, truth):
    """Return each method's coverage and length. Full conformal gets 5 epochs, as in the paper."""
    model = learner(name, seed)
    others = (
        FullConformal(learner(name, seed, epochs=5)),
        SplitConformal(model, random_state=splitter),
        StableConformal(model, method="replace_one", guess=0.0),
        StableConformal(model),
    )
    intervals = [OracleConformal(model).fit(X, y).predict_interval(T, truth)]
    intervals += [method.fit(X, y).predict_interval(T) for method in others]
    return [summary(each, truth) for each in intervals]


def show(label, ours, paper):
    cells = (f"{m} {a:.3f} ({b:.3f})" for m, a, b in zip(METHODS, ours, paper, strict=True))
    print(f"{label:24}", "  ".join(cells), flush=True)


def table_2(targets, seed):
    print("Table 2: ours (the paper's)")
    rng, size = np.random.RandomState(42 if seed is None else seed), 100
    beta = (1 - np.arange(1, size + 1) / size) ** 5
    beta /= np.linalg.norm(beta) * np.sqrt(size)
    results = defaultdict(list)
    for shape, transform in (("linear", np.asarray), ("nonlinear", lambda x: np.exp(x / 10))):
        for repeat in range(100):
            rows = rng.standard_normal((2 * size, size)) / np.sqrt(size)
            values = transform(rows) @ beta + rng.standard_normal(2 * size)
            for _ in range(20):  # the paper's SGD orders came next in the stream
                rng.permutation(size + 1)
            data = rows[:size], values[:size], rows[size:], values[size:]
            for name in ("RLM", "SGD"):
                results[shape, name].append(five_methods(name, repeat, rng, *data))
    gaps, ratios = [], []
    for key, (paper_coverage, paper_length) in TABLE_2.items():
        coverage, length = np.mean(results[key], axis=0).T
        show(" ".join(key) + " coverage", coverage, paper_coverage)
        show(" ".join(key) + " length", length, paper_length)
        gaps.append(coverage - paper_coverage)
        ratios.append(length / paper_length - 1)
    targets.at_most("Table 2, largest gap in coverage", np.abs(gaps).max(), 0.015)
    targets.at_most("Table 2, largest relative gap in length", np.abs(ratios).max(), 0.03)


def z_scores(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def real_data(name):
    if name == "Boston":
        table = np.loadtxt(reference_file("boston.csv"), delimiter=",", skiprows=1)
        X, y = table[:, :-1], table[:, -1]
    else:
        X, y = load_diabetes(return_X_y=True)
    return z_scores(X) / np.sqrt(X.shape[1]), z_scores(y)


def held_out(X, y, count, repeats, seed):
    rng = np.random.default_rng(seed)
    for _ in range(repeats):
        test, train = np.split(rng.permutation(len(y)), [count])
        yield X[train], y[train], X[test], y[test]


def each_row_held_out(X, y):
    """Yield every possible split at m = 1, so that the mean has no sampling error."""
    for test in np.eye(len(y), dtype=bool):
        yield X[~test], y[~test], X[test], y[test]


def table_3(targets, seed):
    print("Table 3, coverage: ours (the paper's)")
    gaps = defaultdict(list)
    for (count, source, name), paper in TABLE_3.items():
        X, y = real_data(source)
        splits = each_row_held_out(X, y) if count == 1 else held_out(X, y, count, 100, seed or 0)
        results = [five_methods(name, repeat, repeat, *data) for repeat, data in enumerate(splits)]
        coverage = np.mean(results, axis=0)[:, 0]
        show(f"m = {count} {source} {name}", coverage, paper)
        gaps[count].append(coverage - paper)
    targets.at_most("Table 3, m = 100, largest gap", np.abs(gaps[100]).max(), 0.015)
    # At m = 1 the paper's figures rest on 100 outcomes each: a standard error of 0.03.
    targets.at_most("Table 3, m = 1, largest gap", np.abs(gaps[1]).max(), 0.06)


def recruitment():
    with reference_file("recruitment.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    table = dict(zip(header, np.array(rows).T, strict=True))
    columns = []
    for name in header:
        if name.endswith("_p"):
            columns.append(table[name].astype(float))
        elif name not in ("sl_no", "status", "salary"):
            columns += [table[name] == level for level in np.unique(table[name])[1:]]
    X = np.column_stack([np.ones(len(rows)), z_scores(np.column_stack(columns))])
    return X / np.sqrt(X.shape[1]), (table["status"] == "Placed").astype(float)


def table_4(targets, seed):
    print("Table 4, corrected: FDR / power at q = 0.1, 0.2, 0.3")
    results = defaultdict(list)
    for repeat, (X, y, T, truth) in enumerate(held_out(*recruitment(), 43, 1000, seed or 0)):
        model = learner("SGD", repeat)
        for method in (
            SplitConformal(model, random_state=repeat),
            StableConformal(model, method="replace_one", guess=0.0),
            StableConformal(model),
        ):
            result = method.fit(X, y).screen(T, threshold=0.0)
            chosen = np.array([benjamini_hochberg(result.p_values, q) for q in LEVELS])
            false_share = chosen @ (1 - truth) / np.maximum(chosen.sum(axis=1), 1)
            results[result.method].append([false_share, chosen @ truth / truth.sum()])
    excess, gaps = [], []
    for name, values in results.items():
        fdr, power = np.mean(values, axis=0)
        print(
            f"{name:10}", "  ".join(f"{a:.3f} / {b:.3f}" for a, b in zip(fdr, power, strict=True))
        )
        excess.append(fdr - LEVELS)
        if name in TABLE_4:
            gaps.append(power - TABLE_4[name])
    # Standard errors over 1,000 splits reach 0.003 in FDR and 0.009 in power.
    targets.at_most("Table 4, largest FDR above its level", np.max(excess), 0.005)
    targets.at_most("Table 4, largest gap in power", np.abs(gaps).max(), 0.025)


def other_methods(targets, seed):
    print("Other learners and methods on Diabetes, m = 100, 20 splits: coverage, length")
    ridge, results = learner("RLM", None), defaultdict(list)
    for repeat, (X, y, T, truth) in enumerate(held_out(*real_data("Diabetes"), 100, 20, seed or 0)):
        bagging = BoundedBagging(output_range=(-2, 3), random_state=repeat)
        methods = {
            "defaults": StableConformal(),
            "Huber ridge": StableConformal(ridge),
            "RBF kernel": StableConformal(
                KernelHuberRidge(0.2, fit_intercept=False, bound="tight")
            ),
            "polynomial kernel": StableConformal(
                KernelHuberRidge(0.2, fit_intercept=False, kernel="polynomial", bound="tight")
            ),
            "network": StableConformal(HuberNetwork(random_state=repeat)),
            "bagged trees": StableConformal(bagging),
            "split": SplitConformal(ridge, random_state=repeat),
            "split, lam = 0.01": SplitConformal(HuberRidge(0.01), random_state=repeat),
            "majority vote": MultiSplitConformal(ridge, random_state=repeat),
            "exchangeable vote": MultiSplitConformal(
                ridge, vote="exchangeable", random_state=repeat
            ),
        }
        for name, method in methods.items():
            results[name].append(summary(method.fit(X, y).predict_interval(T), truth))
    means = {name: np.mean(values, axis=0) for name, values in results.items()}
    for name, (coverage, length) in means.items():
        print(f"{name:20} {coverage:.3f}  {length:.2f}")
    targets.at_least("others, lowest coverage", min(each[0] for each in means.values()), 0.88)


def main():
    parts = {"2": table_2, "3": table_3, "4": table_4, "others": other_methods}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seed", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LooseBoundWarning)
    targets = Targets()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](targets, arguments.seed)
    targets.finish()


if __name__ == "__main__":
    main()
