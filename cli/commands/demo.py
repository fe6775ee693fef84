"""`fedcp demo`: the main job, on data that ship with the package."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import options
from ..output import print_table, progress_bar, say
from .simulate import held_out_cells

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
    """Calibrate five real field sites privately, offline.

    It fits one model of rodent species, and compares three ways to calibrate it: one pooled
    threshold, each site alone, and the private federation.
    """
    from ...common.messages.settings import PRIVATE_METHODS
    from ...common.validation import check_choice
    from ...simulations.demo import CREDIT, demo_sites, run_demo, write_demo_data

    check_choice(method, "--method", PRIVATE_METHODS)
    with progress_bar("Calibrating") as progress:
        sites = demo_sites(seed or 0)
        result = run_demo(
            sites,
            alpha=alpha,
            method=method,
            runtime=runtime,
            seed=seed,
            progress=progress,
            **privacy,
        )
        result.save(out)
        write_demo_data(out / "data", sites)

    held_out = result.report["held_out"]
    say(
        f"Five sites, one model of 12 rodent species. Each wants {100 - 100 * alpha:.4g}% coverage."
    )
    say("Held-out coverage (and mean set size):")
    say()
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
    say()
    say(f"Pooling shares every row. The federation shares noisy sums, at δ = {privacy['delta']:g}.")
    if result.report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(CREDIT)
    say(f"Report: {out / 'report.html'}")


COMMANDS = (demo,)
