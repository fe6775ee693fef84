"""`fedcp simulate`: a whole federation on one machine, from the sites' files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...common.tables import ReadOptions
from .. import options
from ..output import print_table, progress_bar, say

if TYPE_CHECKING:
    from ...simulations import Simulation

__all__ = ["COMMANDS", "print_simulation"]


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
        result = simulations.simulate(
            sites,
            alpha=alpha,
            runtime=runtime,
            seed=seed,
            rows_per_person=cap,
            progress=progress,
            **privacy | method | scoring | described,
        )
        if described["classes"]:
            result.report["taken_from_rows"].append("classes")
        if tests:
            result.report["held_out"] = {method["method"]: result.evaluate(tests)}
        result.save(out)
    print_simulation(result, out)


def print_simulation(result: "Simulation", out: Path) -> None:
    """Print each site's threshold and cost, and what the result promises."""
    report = result.report
    say(report["summary"])
    print_table(
        ["site", "rows", "threshold", "guarantee", "shift check", "ε spent"],
        (
            [
                name,
                f"{report['sites'][name]['rows']:,}",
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
    if report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(f"Wrote {out / 'report.html'}, and each site's calibration in {out / 'sites'}")


COMMANDS = (simulate,)
