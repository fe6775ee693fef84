"""Does joining beat calibrating alone? Give the names of parts to run, or none for all.

Each file is a population from which sites draw their rows, so true coverage is known exactly.
The ratio is the RMS distance of coverage from 90%, over that of calibrating alone.
"""

import math
import sys
from functools import cache
from pathlib import Path

import numpy as np

from fedcp.common.conformal.quantiles import conformal_quantile
from harness import Targets, reference_file

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from support import populations
from support.populations import Measured, Population

DRAWS = 600  # sites drawn for each figure
SCENARIOS = [
    ("portal", [2000, 600, 500, 700, 500]),
    ("portal", [150] * 20),
    ("letter", [300] * 20),
    ("cifar10", [1000] * 10),
    ("cifar10", [100] * 50),
    ("cifar10", [100] * 8 + [5000] * 2),
]


@cache
def outputs_of(name: str) -> Population:
    return populations.from_probabilities(reference_file(f"{name}_probabilities.csv.gz"))


def measured(label: str, population: Population, sizes: list[int], **settings: object) -> Measured:
    found = populations.measure(population, sizes, math.ceil(DRAWS / len(sizes)), **settings)
    print(
        f"  {label}, {len(sizes)} sites, {sum(sizes)} rows: ratio {found.ratio:.2f}, "
        f"coverage {found.coverage.mean():.3f}, the check fired in {found.fired.mean():.1%}",
        flush=True,
    )
    return found


def label_shift(targets: Targets) -> None:
    for epsilon, aggregation, most in ((1, "plain", 1.0), (1, "secure", 0.75), (3, "secure", 0.6)):
        found = [
            measured(name, outputs_of(name), sizes, epsilon=epsilon, aggregation=aggregation)
            for name, sizes in SCENARIOS
        ]
        ratios, name = [f.ratio for f in found], f"ε = {epsilon}, {aggregation}"
        targets.at_most(f"{name}: geometric mean", math.exp(np.log(ratios).mean()), most)
        targets.at_most(f"{name}: worst ratio", max(ratios), 1.1)
        targets.at_least(f"{name}: lowest coverage", min(f.coverage.mean() for f in found), 0.895)


def textbook(_: Targets) -> None:
    for finish in (False, True):
        for name, sizes in SCENARIOS:
            label = f"dp-fedavg, finish={finish}, {name}"
            measured(label, outputs_of(name), sizes, method="dp-fedavg", finish=finish)


def other_shift(targets: Targets) -> None:
    hospitals = populations.heart(reference_file("heart_4hospitals.csv"))
    for epsilon in (1, 8):
        found = measured(f"heart, ε = {epsilon}", hospitals, [220, 220, 90, 150], epsilon=epsilon)
        print(f"    the check, by hospital: {found.fired.mean(axis=0).round(2)}")
        targets.at_most(f"heart, ε = {epsilon}", found.ratio, 1.1)
    for sizes in ([300] * 12, [100] * 30):
        for tilt in (1, 2, 3, 5, 8):
            found = measured(f"cifar10, tilt {tilt}", outputs_of("cifar10").distorted(tilt), sizes)
            print(f"    the check, at distorted sites: {found.fired[:, ::3].mean():.0%}")
            targets.at_most(f"{sizes[0]} rows a site, tilt {tilt}", found.ratio, 1.1)


def class_conditional(targets: Targets) -> None:
    arguments = outputs_of("cifar10"), [100] * 50, 12
    coverage, size = populations.by_class(*arguments, epsilon=3)
    _, alone = populations.by_class(*arguments, method="local")
    print(f"  mean set size {size:.2f}; alone {alone:.2f}")
    targets.at_least("the worst class's coverage", coverage.min(), 0.88)
    targets.at_most("set size over alone", size / alone, 0.5)


def cutoffs(targets: Targets) -> None:
    """The error of a cut-off's sensitivity, where 90% is asked."""
    rare = populations.classifier(1.2, classes=2, rows=60_000)
    kept = (rare.truth == 1) | (np.arange(60_000) % 20 == 0)
    synthetic = Population(rare.outputs[kept], rare.truth[kept], np.zeros(kept.sum(), dtype=int))
    for name, population in (("gusto", outputs_of("gusto")), ("synthetic", synthetic)):
        cases, scores = population.truth == 0, population.scores
        for sites, rows in ((5, 300), (14, 300), (42, 300), (14, 1000)):
            found, runs = [], max(30, 300 // sites)
            draws = populations.trials(population, [rows] * sites, runs, class_conditional=True)
            for site, chances, own in draws:
                alone = conformal_quantile(scores[own[cases[own]]], 0.1, warn=False)
                caught = scores[cases, None] <= [site.thresholds[0], alone]
                found.append(np.average(caught, axis=0, weights=chances[cases]))
            ours, lone = 100 * np.sqrt(np.mean((np.array(found) - 0.9) ** 2, axis=0))
            mean, label = np.mean(found, axis=0)[0], f"{name}, {sites} × {rows}"
            print(f"  {label}: sensitivity {mean:.3f}, error {ours:.1f} points; alone {lone:.1f}")
            targets.at_most(f"{label}: ratio", ours / lone, 1.05)


def floors(targets: Targets) -> None:
    """Each class's coverage at hospitals that differ in more than their label mix."""
    hospitals, found = populations.heart(reference_file("heart_4hospitals.csv")), []
    truth, scores, sizes = hospitals.truth, hospitals.scores, [220, 220, 90, 150]
    for site, chances, _ in populations.trials(hospitals, sizes, 150, class_conditional=True):
        hits = chances * (scores <= site.thresholds[truth])
        found.append([np.bincount(truth, hits) / np.bincount(truth, chances), site.floor])
    coverage, floor = np.reshape(found, (-1, 4, 2, 2)).mean(axis=0).transpose(1, 0, 2)
    print(f"  coverage {coverage.round(3).tolist()}\n  floors {floor.round(3).tolist()}")
    targets.at_least("the least margin over a floor", (coverage - floor).min(), 0)


def high_probability(targets: Targets) -> None:
    for name, sizes in (("portal", [500] * 5), ("letter", [100] * 5)):
        population = outputs_of(name)
        scores, ordered = population.scores, np.sort(1 - population.outputs, axis=None)
        rows = np.argsort(1 - population.outputs, axis=None) // population.outputs.shape[1]
        for guarantee, runs in (("approximate", 200), ("high-probability", 1000)):
            found = [
                (
                    chances @ (scores <= site.threshold),
                    chances[rows[: ordered.searchsorted(site.threshold, side="right")]].sum(),
                )
                for site, chances, _ in populations.trials(
                    population, sizes, runs, guarantee=guarantee
                )
            ]
            coverage, size = np.transpose(found).reshape(2, runs, len(sizes))
            under = (coverage < 0.9).mean(axis=0).max()
            print(
                f"  {name}, {sizes[0]} rows a site, {guarantee}: coverage {coverage.mean():.3f}, "
                f"set size {size.mean():.2f}, the worst site undercovers in {under:.1%} of runs"
            )
        targets.at_most(f"{name}: share of runs that undercover", under, 0.1)


def regression(targets: Targets) -> None:
    regions = populations.earnings(reference_file("cps_earnings_region.csv.gz"))
    found = measured("earnings", regions, [500] * 4, score="absolute")
    print(f"    coverage by region: {found.coverage.mean(axis=0).round(3)}")
    farthest = 100 * np.abs(found.coverage.mean(axis=0) - 0.9).max()
    targets.at_most("the farthest region from 90%, in points", farthest, 1.5)


if __name__ == "__main__":
    parts = label_shift, textbook, other_shift, class_conditional, cutoffs, floors
    parts += high_probability, regression
    named, results = {part.__name__: part for part in parts}, Targets()
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"{unknown.pop()} is not one of the parts: {', '.join(named)}")
    for chosen in sys.argv[1:] or named:
        print(chosen)
        named[chosen](results)
    results.finish()
