"""Conditional coverage: the SpeedCP paper's admixture experiment, and real earnings.

Run: python benchmarks/conditional_coverage.py [admixture|earnings] [--figure]
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.linear_model import LinearRegression, Ridge

from fedcp.client.calibrators import (
    CentredLogRatio,
    KernelConditional,
    RandomlyLocalized,
    TopicProportions,
    coverage_by_group,
    coverage_by_region,
    group_indicators,
)
from fedcp.client.calibrators.kernels import median_gamma
from fedcp.common.conformal.quantiles import conformal_quantile
from fedcp.common.errors import TooFewRowsWarning
from fedcp.common.reports.style import MARKERS, figure, png
from harness import FIGURES, Targets, reference_file

ALPHA, WORDS = 0.1, 1000
SIZES, ALL_ROWS = (1000, 2000, 5000), 200_000  # the sizes of the paper's Table 4
OURS, SPLIT = "KernelConditional", "Split conformal"


def admixture_run(rows, seed):
    """Return the test rows' estimated mixtures and scores, the cutoffs, and the fallbacks."""
    rng = np.random.default_rng(seed)
    first, second = 6 * rows // 10, 9 * rows // 10
    train, calibrate, test = slice(first), slice(first, second), slice(second, None)
    mixtures = rng.dirichlet([2, 1, 1], rows)
    mixtures[:second] = rng.permuted(mixtures[:second], axis=1)  # only test rows lean to one vertex
    words = rng.random((3, WORDS))
    X = rng.multinomial(1000, mixtures @ (words / words.sum(axis=1, keepdims=True))) / 1000
    slopes = rng.uniform(1, 10, 3)
    y = np.sin(2 * np.pi * mixtures[:, 0]) + mixtures[:, 1] ** 2 + mixtures @ slopes / slopes.sum()
    y += rng.normal(0, 0.1, len(y))

    proportions = TopicProportions(3).fit_transform(X)
    points, topics = CentredLogRatio(0.01).transform(proportions), proportions.argmax(axis=1)
    least_squares = Ridge(1e-10).fit(X[train], y[train])  # of least norm, and quick
    scores = np.abs(y - least_squares.predict(X))
    features = group_indicators(topics, range(3))
    model = KernelConditional(ALPHA, random_state=seed)
    model.conformalize(points[calibrate], scores[calibrate], features=features[calibrate])
    localized = RandomlyLocalized(ALPHA, gamma=median_gamma(points[train]), random_state=seed)
    with warnings.catch_warnings(action="ignore", category=TooFewRowsWarning):
        cutoffs = {
            OURS: model.cutoffs(points[test], features=features[test]),
            SPLIT: np.full(rows - second, conformal_quantile(scores[calibrate], ALPHA)),
            "RLCP": localized.conformalize(points[calibrate], scores[calibrate]).cutoffs(
                points[test]
            ),
        }
    # Estimated topics come in any order, so each is named after the true topic that it follows.
    _, order = linear_sum_assignment(-np.corrcoef(mixtures.T, proportions.T)[:3, 3:])
    return proportions[test][:, order], scores[test], cutoffs, model.fallbacks_


def admixture(targets, rows):
    runs = [admixture_run(rows, seed) for seed in range(ALL_ROWS // rows)]
    mixtures, scores, cutoffs, fallbacks = zip(*runs, strict=True)
    mixtures, scores = np.concatenate(mixtures), np.concatenate(scores)
    topics = mixtures.argmax(axis=1)
    print(f"admixture, {rows:,} rows: {len(runs)} runs, {sum(fallbacks)} fallbacks")
    by_region = {}
    for method in cutoffs[0]:
        values = np.concatenate([run[method] for run in cutoffs])
        covered = scores <= values
        by_topic = np.array([cell.coverage for cell in coverage_by_group(covered, topics).values()])
        by_region[method] = [
            cell.coverage for cell in coverage_by_region(covered, mixtures).values()
        ]
        print(
            f"{method:>17}: marginal {covered.mean():.3f}, topics {by_topic.round(3)}, regions "
            f"{min(by_region[method]):.3f} to {max(by_region[method]):.3f}, "
            f"median width {2 * np.median(values):.2f}"
        )
        if method == OURS:
            targets.at_most("marginal coverage, distance from 0.9", abs(covered.mean() - 0.9), 0.02)
            targets.at_most("worst topic, distance from 0.9", np.abs(by_topic - 0.9).max(), 0.02)
    gain = min(by_region[OURS]) - min(by_region[SPLIT])
    targets.at_least("worst region, gain over split conformal", gain, 0.001)
    return by_region


def earnings(targets):
    table = pd.read_csv(reference_file("cps_earnings_region.csv.gz"))
    y = table.pop("earnings").to_numpy()
    X = pd.get_dummies(table, drop_first=True).to_numpy(float)
    covered, quintiles, widths, fallbacks = defaultdict(list), [], defaultdict(list), 0
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(len(y))
        train, calibrate, test = np.split(order[:35_000], [10_000, 15_000])
        predictions = LinearRegression().fit(X[train], y[train]).predict(X)
        scores, points = np.abs(y - predictions), (X - X[train].mean(axis=0)) / X[train].std(axis=0)
        fifths = np.searchsorted(np.quantile(predictions[train], [0.2, 0.4, 0.6, 0.8]), predictions)
        quintiles.extend(fifths[test])
        model = KernelConditional(ALPHA, random_state=seed)
        cutoffs = {
            OURS: model.conformalize(points[calibrate], scores[calibrate]).cutoffs(points[test]),
            SPLIT: conformal_quantile(scores[calibrate], ALPHA),
        }
        fallbacks += model.fallbacks_
        for method, values in cutoffs.items():
            covered[method].extend(scores[test] <= values)
            widths[method].append(2 * np.mean(values))
    print(f"earnings: 5 splits, {fallbacks} fallbacks; the calibrator is not told the quintiles")
    by_quintile = {}
    for method, hits in covered.items():
        cells = coverage_by_group(hits, quintiles).values()
        by_quintile[method] = np.array([cell.coverage for cell in cells])
        print(f"{method:>17}: {by_quintile[method].round(3)}, width {np.mean(widths[method]):.1f}")
    targets.at_most(
        "worst quintile, distance from 0.9", np.abs(by_quintile[OURS] - 0.9).max(), 0.03
    )
    return by_quintile


def draw(results):
    """Draw a panel for each (title, label of the x axis, coverages by method)."""
    with figure(2.6 * len(results), 3.4) as drawing:
        panels = drawing.subplots(1, len(results), sharey=True, squeeze=False)[0]
        for axes, (title, label, methods) in zip(panels, results, strict=True):
            axes.axhline(1 - ALPHA, color="black", linewidth=0.8)
            for (method, coverages), marker in zip(methods.items(), MARKERS, strict=False):
                ticks = range(1, len(coverages) + 1)
                axes.plot(ticks, coverages, marker=marker, markersize=4, label=method)
            axes.set(title=title, xlabel=label, xticks=ticks)
        panels[0].set_ylabel("Coverage")
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        FIGURES.mkdir(exist_ok=True)
        (FIGURES / "conditional-coverage.png").write_bytes(png(drawing))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["admixture", "earnings"], help="default: both")
    parser.add_argument("--figure", action="store_true", help="redraw the docs' figure")
    arguments, targets, results = parser.parse_args(), Targets(), []
    if arguments.only != "earnings":
        for rows in SIZES:
            regions = admixture(targets, rows)
            results.append((f"Admixture, {rows:,} rows", "Region, by share of topic 1", regions))
    if arguments.only != "admixture":
        results.append(("Earnings", "Quintile of the prediction", earnings(targets)))
    if arguments.figure:
        draw(results)
    targets.finish()


if __name__ == "__main__":
    main()
