"""`fedcp demo`: the main job, on data that ship with the package."""

import warnings
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...common.errors import TooFewRowsWarning
from .. import options
from ..output import print_table, progress_bar, say
from .simulate import held_out_cells

if TYPE_CHECKING:
    from ...simulations import Simulation
    from ...simulations.demo import DemoSites

__all__ = ["COMMANDS"]


@options.grouped(privacy=options.privacy_flags)
def demo(
    *,
    out: options.OutFolder = Path("fedcp-demo"),
    alpha: options.Alpha = 0.1,
    method: Annotated[str, Option(help="auto, histogram or dp-fedavg.")] = "auto",
    runtime: options.Runtime = "inprocess",
    seed: options.Seed = None,
    privacy: dict[str, Any],
) -> None:
    """Calibrate real field sites privately, offline, and show what joining gains.

    One model of rodent species serves two studies. 24 small plots want every species covered;
    they always run in this process. Five large sites want coverage overall, by --method and on
    --runtime.
    """
    from ...common.messages.settings import PRIVATE_METHODS
    from ...common.validation import check_choice
    from ...simulations.demo import CREDIT, demo_sites, run_demo, write_demo_data
    from ...simulations.demo.patients import write_patients

    check_choice(method, "--method", PRIVATE_METHODS)
    shared = {"alpha": alpha, "seed": seed, **privacy}
    with progress_bar("Calibrating") as progress:
        sites, plots = demo_sites(seed or 0), demo_sites(seed or 0, plots=True)
        large = run_demo(sites, method=method, runtime=runtime, progress=progress, **shared)
        with warnings.catch_warnings(action="ignore", category=TooFewRowsWarning):
            small = run_demo(plots, class_conditional=True, **shared)
        large.save(out)
        small.save(out / "plots")
        write_demo_data(out / "data", sites)
        write_patients(out / "data")

    target = f"{100 - 100 * alpha:.4g}%"
    say("24 field plots share a model of 12 rodent species, and each has labelled 150 animals.")
    say(f"Each wants sets that hold the true species {target} of the time, for every species.")
    say()
    _print_plots(plots, small)
    say("The aim is a mean over runs. The plots share one noisy table, so in any one run")
    say("the worst of 12 species falls a few points short.")
    say()
    say("Five large sites that want coverage only overall gain almost nothing by joining.")
    say("Held-out coverage (and mean set size):")
    say()
    _print_sites(large)
    say()
    say(f"Pooling shares every row. The federation shares noisy sums, at δ = {privacy['delta']:g}.")
    if small.report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(CREDIT)
    say(f"Files to try, with made-up patients of twelve hospitals: {out / 'data'}")
    say(f"Reports: {out / 'plots' / 'report.html'} and {out / 'report.html'}")


def _print_plots(plots: "DemoSites", result: "Simulation") -> None:
    from ...simulations.demo.run import species_coverage

    spent = max(site.privacy["epsilon"] for site in result.sites.values())
    lines = []
    for name, method, epsilon in (
        ("each plot alone", "alone", 0),
        ("federated", "federated", spent),
    ):
        results = result.report["held_out"][method]
        size = fmean(site["mean_size"] for site in results.values())
        worst = min(species_coverage(plots, results).values())
        lines.append([name, f"{size:.1f}", f"{worst:.1%}", f"{epsilon:.2f}"])
    print_table(["", "species in a set", "coverage of the worst species", "ε spent"], lines)


def _print_sites(result: "Simulation") -> None:
    held_out = result.report["held_out"]
    print_table(
        ["site", "rows", *held_out, "ε spent"],
        (
            [
                name,
                f"{result.report['sites'][name]['rows']:,}",
                *held_out_cells(held_out, name),
                f"{site.privacy['epsilon']:.2f}",
            ]
            for name, site in result.sites.items()
        ),
    )


COMMANDS = (demo,)
