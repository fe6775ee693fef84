"""Run the band paper's experiments: Table 2 over 200 seeds, and the Fama–French factors."""

from collections import defaultdict

import numpy as np
from scipy.stats import norm, zscore

from fedcp.client.calibrators import PredictionBand
from fedcp.common.conformal.quantiles import conformal_quantile
from harness import Targets, reference_file

ALPHA = 0.05
SEEDS = 200
EDGE = np.sqrt(3)
VARIANCE_KERNELS = {"SDP1": "linear", "SDP2": "polynomial"}
# Coverage in percent and mean length, from an independent solve of the same program.
FAMA_FRENCH = {"rf": (97.44, 4.02), "smb": (97.53, 4.81), "hml": (96.56, 4.95)}


def spread(x):
    return np.sqrt(1 + x + 4 * x**2)


def draw(generator, rows, noise):
    x = generator.uniform(-EDGE, EDGE, rows)
    gaussian = noise == "Gaussian"
    errors = generator.normal(size=rows) if gaussian else generator.uniform(-EDGE, EDGE, rows)
    return x, errors * spread(x)


def measure(intervals, y):
    lower, upper = intervals.T
    return np.mean((lower <= y) & (y <= upper)), np.mean(upper - lower)


def one_seed(seed, noise):
    """Yield each method's coverage and mean length."""
    generator = np.random.default_rng(seed)
    train, held, (x, y) = (draw(generator, rows, noise) for rows in (50, 50, 500))
    for name, kernel in VARIANCE_KERNELS.items():
        band = PredictionBand(
            ALPHA, gamma=10, mean_kernel="linear", variance_kernel=kernel, variance_degree=3
        ).fit(*train)
        for calibration in ("split", "dyadic"):
            band.set_params(calibration=calibration).conformalize(*held)
            yield f"{name}, {calibration}", measure(band.predict_interval(x), y)
    line = np.polynomial.Polynomial.fit(*train, 1)
    width = conformal_quantile(np.abs(held[1] - line(held[0])), ALPHA)
    yield "split conformal", measure(line(x)[:, None] + [-width, width], y)
    width = norm.ppf(1 - ALPHA / 2) if noise == "Gaussian" else (1 - ALPHA) * EDGE
    yield "true band", measure(np.outer(spread(x), [-width, width]), y)


def table_two(targets, noise):
    results = defaultdict(list)
    for seed in range(SEEDS):
        for name, figures in one_seed(seed, noise):
            results[name].append(figures)
    print(f"\n{noise} noise, {SEEDS} seeds: coverage and mean length, ± one standard error")
    for name, runs in results.items():
        means, errors = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(SEEDS)
        print(f"  {name:16} {means[0]:.3f} ± {errors[0]:.3f}  {means[1]:6.2f} ± {errors[1]:.2f}")
    coverages = [np.mean(runs, axis=0)[0] for name, runs in results.items() if "SDP" in name]
    targets.at_least(f"{noise}, lowest coverage of a band", min(coverages), 1 - ALPHA)


def fama_french(targets):
    years, months = (
        np.genfromtxt(reference_file(name), delimiter=",", names=True)
        for name in ("ff3_annual_1927_2020.csv", "ff3_monthly_1926_2020.csv")
    )
    print("\nFama–French factors: fitted on years, tested on months")
    for factor, expected in FAMA_FRENCH.items():
        band = PredictionBand(gamma=1, delta=0, mean_kernel="linear", variance_kernel="linear")
        band.fit(zscore(years["mkt_rf"]), zscore(years[factor]))
        intervals = band.predict_interval(zscore(months["mkt_rf"]))
        coverage, length = measure(intervals, zscore(months[factor]))
        print(f"  {factor.upper():4} coverage {100 * coverage:.2f}%, mean length {length:.2f}")
        error = np.abs(np.subtract((100 * coverage, length), expected)).max()
        targets.at_most(f"{factor.upper()}, distance from {expected}", error, 0.005)


def main():
    targets = Targets()
    for noise in ("Gaussian", "uniform"):
        table_two(targets, noise)
    fama_french(targets)
    targets.finish()


if __name__ == "__main__":
    main()
