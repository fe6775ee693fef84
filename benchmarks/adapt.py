"""What does `adapt` gain, and how much of it needs the federation? Parts: sets, intervals, figure.

Each file is a population from which sites draw their rows, so true sizes and scores are known
exactly. Runs are at ε = 1 and α = 0.1. Ratios are to a lone site with the plain score.
"""

import math
import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

import fedcp
from fedcp.common.files.atomic import write_atomically
from fedcp.common.reports.style import COLOURS, MARKERS, figure, png
from harness import FIGURES, Targets, reference_file

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from support.populations import Population, from_probabilities, trials

ALPHA, RUNS = 0.1, 30  # federations for each figure
SETS = [  # the last number is the largest ratio allowed
    ("letter", 20, 300, 0.61),
    ("letter", 20, 100, 0.67),
    ("letter", 3, 300, 1.0),
    ("cifar10", 50, 100, 0.98),
    ("portal", 5, 500, 1.02),
    ("gusto", 14, 300, 1.02),
]
REGRESSIONS = ("bikes", "earnings", "housing", "spending")
SIZES = [
    (3, 150, 1),
    (20, 50, 1),
    (20, 150, 0.88),
    (6, 500, 0.88),
    (50, 150, 0.88),
    (6, 2000, 0.88),
]


class Leaning(Population):
    """Where there are no natural sites, each site leans toward low or high predictions."""

    def chances(self, sites, rng):
        if self.home is not None:
            return super().chances(sites, rng)
        masses = np.exp(rng.normal(size=(sites, 1)) * pd.Series(self.outputs).rank(pct=True).values)
        return masses / masses.sum(axis=1, keepdims=True)


@dataclass
class Judge:
    population: Population

    def __post_init__(self):
        self.fifths = pd.qcut(pd.Series(self.population.outputs).rank(method="first"), 5).cat.codes

    def by_fifth(self, intervals, chances):
        truth, (lower, upper) = self.population.truth, intervals.T
        hits = chances * ((lower <= truth) & (truth <= upper))
        return np.bincount(self.fifths, hits), np.bincount(self.fifths, chances)

    def __call__(self, intervals, chances):
        """Return the interval score, the coverage, and the coverage in the worst fifth."""
        truth, (lower, upper) = self.population.truth, intervals.T
        losses = upper - lower + 2 / ALPHA * np.maximum(lower - truth, truth - upper).clip(0)
        hits, masses = self.by_fifth(intervals, chances)
        met = chances > 0
        return chances[met] @ losses[met], hits.sum(), (hits / masses).min()


@cache
def predictions_of(name):
    table = pd.read_csv(reference_file(f"{name}_predictions.csv.gz"))
    home = pd.factorize(table["site"])[0] if "site" in table else None
    return Leaning(table["prediction"].to_numpy(), table["target"].to_numpy(float), home)


def judged(population, sites, rows, most=3, **settings):
    """Yield at `most` a few sites of each federation, other ones in turn."""
    for at, trial in enumerate(trials(population, [rows] * sites, RUNS, adapt=True, **settings)):
        run, site = divmod(at, sites)
        if (site - most * run) % sites < most:
            yield trial


def alone(population, own, **settings):
    rows = {"a": (population.outputs[own], population.truth[own])}
    return fedcp.simulate(rows, method="local", **settings).sites["a"]


def conformal(scores, alpha):
    return np.append(np.sort(scores), np.inf)[math.ceil((len(scores) + 1) * (1 - alpha) - 1e-9) - 1]


def binned(population, own, bins, sides):
    """Split conformal in bins of the prediction, with one radius or one for each side."""
    edges = np.quantile(population.outputs[own], np.arange(1, bins) / bins)
    at, errors = edges.searchsorted(population.outputs), population.truth - population.outputs
    reach = [
        [-conformal(-part, ALPHA / 2), conformal(part, ALPHA / 2)]
        if sides == 2
        else np.array([-1, 1]) * conformal(np.abs(part), ALPHA)
        for part in (errors[own[at[own] == number]] for number in range(bins))
    ]
    return population.outputs[:, None] + np.array(reach)[at]


def free_intervals(population, own):
    """What a site can do alone. The first is the plain lone site."""
    found = {
        f"{bins} bins, {sides} sides": binned(population, own, bins, sides)
        for bins, sides in product((1, 2, 3, 5), (1, 2))
    }
    halves = alone(population, own, score="absolute", adapt=True)
    # With no noise and an empty partner, the federation's protocol fits on all of one site's rows.
    rows = {"a": (population.outputs[own], population.truth[own]), "b": ([], [])}
    whole = fedcp.simulate(rows, score="absolute", adapt=True, epsilon=math.inf).sites["a"]
    shapes = {"own shape, split": halves, "own shape, all rows": whole}
    return found | {k: site.predict_interval(population.outputs) for k, site in shapes.items()}


def sets(targets):
    for name, sites, rows, most in SETS:
        population = from_probabilities(reference_file(f"{name}_probabilities.csv.gz"))
        outputs, truth, found = population.outputs, population.truth, []
        for site, chances, own in judged(population, sites, rows, most=sites):
            known = alone(population, own, adapt=True, training_mix=np.bincount(truth))
            each = [c.predict_set(outputs) for c in (site, known, alone(population, own))]
            hits = each[0][np.arange(len(truth)), truth]
            found.append([chances @ hits, *(chances @ members.sum(axis=1) for members in each)])
        coverage, joined, known, plain = np.mean(found, axis=0)
        label = f"{name}, {sites} × {rows}"
        print(f"  {label}: plain size {plain:.2f}, alone with the known mix {known / plain:.2f}")
        targets.at_most(f"{label}: size ratio", joined / plain, most)
        targets.at_least(
            f"{label}: coverage", coverage, 0.9 - 3 * np.std(found, 0)[0] / len(found) ** 0.5
        )


def intervals(targets):
    for sites, rows, most in SIZES:
        lines = []
        for name in REGRESSIONS:
            population, found = predictions_of(name), defaultdict(list)
            judge = Judge(population)
            for site, chances, own in judged(population, sites, rows, score="absolute"):
                for method, ends in free_intervals(population, own).items():
                    found[method].append(judge(ends, chances))
                found["joined"].append(judge(site.predict_interval(population.outputs), chances))
            means = {method: np.mean(results, axis=0) for method, results in found.items()}
            joined, plain = means.pop("joined"), next(iter(means.values()))
            best = min(means, key=lambda method: means[method][0])  # chosen with hindsight
            scores = np.array([joined[0], means[best][0], means["own shape, split"][0]]) / plain[0]
            lines.append([*np.log(scores), joined[1], joined[2], plain[2]])
            print(f"    {name}: joined {scores[0]:.3f}, best free {scores[1]:.3f} ({best})")
        *logs, coverage, worst, plain_worst = np.mean(lines, axis=0)
        (ratio, free, local), label = np.exp(logs), f"{sites} × {rows}"
        print(f"  {label}: best free {free:.3f}, --method local {local:.3f}, ", end="")
        print(f"worst fifth with one radius {plain_worst:.3f}")
        targets.at_most(f"{label}: interval score ratio", ratio, most)
        targets.at_least(f"{label}: coverage", coverage, 0.893)
        targets.at_least(f"{label}: worst fifth", worst, 0.84 if most < 1 else plain_worst)


def draw(_):
    """Draw the first site of the first federation, and the mean coverage of all that are judged."""
    population = predictions_of("bikes")
    predictions, judge, order = population.outputs, Judge(population), population.outputs.argsort()
    both = [
        ((binned(population, own, 1, 1), site.predict_interval(predictions)), chances)
        for site, chances, own in judged(population, 20, 150, score="absolute", bounds=(0, np.inf))
    ]
    with figure(9.0, 3.8) as drawing:
        left, right = drawing.subplots(1, 2, width_ratios=(3, 2))
        left.plot(predictions[::3], population.truth[::3], ".", color="#999999", markersize=2)
        for at, label in enumerate(("alone, one radius", "shape from DP-FedAvg")):
            style = {"color": COLOURS[1 - at], "linestyle": ("--", "-")[at]}
            left.plot(predictions[order], both[0][0][at][order], **style)
            shares = [np.divide(*judge.by_fifth(ends[at], chances)) for ends, chances in both]
            right.plot(range(1, 6), np.mean(shares, 0), marker=MARKERS[at], label=label, **style)
        left.set(xlabel="predicted rentals in an hour", ylabel="rentals")
        right.axhline(1 - ALPHA, color="black", linewidth=0.9)
        right.set(xlabel="fifth of the predictions", ylabel="coverage", xticks=range(1, 6))
        right.yaxis.set_major_formatter(PercentFormatter(1, 0))
        drawing.legend(loc="outside upper center", ncols=2)
        write_atomically(FIGURES / "adapt.png", png(drawing))


if __name__ == "__main__":
    parts, results = {"sets": sets, "intervals": intervals, "figure": draw}, Targets()
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{unknown.pop()} is not one of the parts: {', '.join(parts)}")
    warnings.simplefilter("ignore", fedcp.TooFewRowsWarning)
    for chosen in sys.argv[1:] or ("sets", "intervals"):
        print(chosen)
        parts[chosen](results)
    results.finish()
