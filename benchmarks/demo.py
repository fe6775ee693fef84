"""The README's figure: the demo's 24 plots, together and alone, over several splits."""

import warnings

import numpy as np

from fedcp.common.reports.style import COLOURS, MARKERS, figure, png
from fedcp.simulations.demo import demo_sites, run_demo
from fedcp.simulations.demo.run import species_coverage
from harness import FIGURES, Targets

RUNS, NAMES = 20, {"federated": "joined, at ε = 1", "alone": "each plot alone"}


def one_run(seed: int) -> list[list[float]]:
    """Return each plot's mean set size and then each species' coverage, for each method."""
    plots = demo_sites(seed, plots=True)
    held_out = run_demo(plots, class_conditional=True, seed=seed).report["held_out"]
    return [
        [site["mean_size"] for site in held_out[method].values()]
        + list(map(species_coverage(plots, held_out[method]).get, plots.classes))
        for method in NAMES
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sizes, coverage = np.split(np.mean([one_run(seed) for seed in range(RUNS)], 0), [24], axis=1)
    with figure(7, 2.3) as drawing:
        left, right = drawing.subplots(1, 2, sharey=True)
        for style in range(2):
            for axes, values in ((left, sizes[style]), (right, 100 * coverage[style])):
                heights = style + np.linspace(-0.2, 0.2, len(values))
                axes.plot(values, heights, MARKERS[style], color=COLOURS[style], markersize=4)
        right.axvline(90, color="black", linestyle="--", linewidth=1)
        left.set(xlabel="species in a set, at each plot", xlim=(0, 12), ylim=(1.5, -0.5))
        right.set(xlabel="coverage of each species (%)", xlim=(80, 101))
        left.set_yticks(range(2), NAMES.values())
        (FIGURES / "demo.png").write_bytes(png(drawing))
    print(f"Species in a set: {sizes[0].mean():.2f} joined, {sizes[1].mean():.2f} alone.")
    targets = Targets()
    targets.at_most("set size over a lone plot's", sizes[0].mean() / sizes[1].mean(), 0.3)
    targets.at_least("mean coverage of the worst species", coverage[0].min(), 0.88)
    targets.finish()
