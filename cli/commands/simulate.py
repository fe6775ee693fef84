"""`fedcp simulate`: a whole federation on one machine, from the sites' files."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...common.tables import ReadOptions
from .. import options
from ..output import print_table, progress_bar, say, tell

if TYPE_CHECKING:
    from ...simulations import Simulation

__all__ = ["COMMANDS", "held_out_cells", "print_simulation"]


@options.grouped(
    privacy=options.privacy_flags,
    method=options.method_flags,
    scoring=options.score_flags,
    reading=options.reading_flags,
)
def simulate(
    *,
    files: options.SiteFiles,
    out: options.OutFolder,
    alpha: options.Alpha = 0.1,
    runtime: options.Runtime = "inprocess",
    seed: options.Seed = None,
    rows_per_person: options.RowsPerPerson = None,
    held_out: Annotated[
        Path | None, Option(metavar="FILE", help="Other labelled rows, for the report's coverage.")
    ] = None,
    label_counts: Annotated[
        Path | None,
        Option(metavar="FILE", help="More of the sites' labels: columns site, label and count."),
    ] = None,
    unlabelled: Annotated[
        Path | None,
        Option(metavar="FILE", help="The model's probabilities on the sites' unlabelled cases."),
    ] = None,
    privacy: dict[str, Any],
    method: dict[str, Any],
    scoring: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Calibrate every site on this machine.

    Classification needs the columns label and p_<class>. Regression needs target, with prediction
    or with lower and upper. Writes DIR/report.html, DIR/report.json and DIR/sites/<site>.json.
    """
    from ... import simulations
    from ...simulations.files import read_held_out, read_sites

    cap = options.person_cap(rows_per_person, reading)
    with progress_bar("Calibrating") as progress:
        sites, described = read_sites(
            files, reading, score=scoring["score"], label_counts=label_counts, unlabelled=unlabelled
        )
        tests = None if held_out is None else read_held_out(held_out, sites, reading, **described)
        shared: dict[str, Any] = {"alpha": alpha, "seed": seed, "rows_per_person": cap}
        shared |= scoring | described
        result = simulations.simulate(
            sites, runtime=runtime, progress=progress, **shared | privacy | method
        )
        if described["classes"]:
            result.report["taken_from_rows"].append("classes")
        if tests:
            result.report["held_out"] = {method["method"]: result.evaluate(tests)}
            if method["method"] != "local":
                promise = {key: method[key] for key in ("class_conditional", "guarantee", "beta")}
                with warnings.catch_warnings(action="ignore"):
                    alone = simulations.simulate(sites, method="local", **shared | promise)
                result.report["held_out"]["alone"] = alone.evaluate(tests)
        result.save(out)
    if tests:
        say("Held-out coverage (and mean size):")
        held = result.report["held_out"]
        print_table(["site", *held], ([name, *held_out_cells(held, name)] for name in tests))
        say()
    print_simulation(result, out)


def held_out_cells(held_out: dict[str, Any], site: str) -> list[str]:
    """Give each method's coverage and mean size at one site."""
    return [f"{m[site]['coverage']:.1%} ({m[site]['mean_size']:.2f})" for m in held_out.values()]


def print_simulation(result: "Simulation", out: Path) -> None:
    """Print each site's threshold and cost, and what the result promises."""
    report = result.report
    say(f"The target coverage is {100 - 100 * report['settings']['alpha']:.4g}%.")
    say(report["summary"])
    print_table(
        ["site", "rows", "threshold", "guarantee", "shift check", "ε spent"],
        (
            [
                name,
                _count(report["sites"][name]["rows"]),
                f"{site.threshold:.6g}",
                site.guarantee,
                "-" if site.shift_check is None else ("quiet", "FIRED")[site.shift_check.fired],
                f"{site.privacy['epsilon']:.3g}",
            ]
            for name, site in result.sites.items()
        ),
    )
    for statement in dict.fromkeys(site.statement for site in result.sites.values()):
        say(statement)
    if any(site.shift_check and site.shift_check.fired for site in result.sites.values()):
        say(
            "FIRED: given the label, that site's scores differ from the others' together, so it "
            "leans on its own rows. One odd site can make the rest fire too."
        )
    for caution in report.get("cautions", ()):
        tell(f"warning: {caution}")
    if report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(f"Wrote {out / 'report.html'}, and each site's calibration in {out / 'sites'}")


def _count(rows: int | None) -> str:
    return "-" if rows is None else f"{rows:,}"


COMMANDS = (simulate,)
