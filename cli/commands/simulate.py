"""`fedcp simulate`: a whole federation on one machine, from the sites' files."""

import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...common.tables import ReadOptions
from .. import options
from ..options import name_list
from ..output import print_table, progress_bar, say, tell

if TYPE_CHECKING:
    from ...simulations import Simulation

__all__ = ["COMMANDS", "held_out_cells", "print_simulation"]

_MOST_COLUMNS = 4  # of thresholds beside each other


@options.grouped(
    privacy=options.privacy_flags,
    method=options.method_flags,
    scoring=options.score_flags,
    levels=options.level_flags,
    known=options.known_flags,
    reading=options.output_flags,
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
    groups: options.Groups = None,
    privacy: dict[str, Any],
    levels: dict[str, Any],
    known: dict[str, Any],
    method: dict[str, Any],
    scoring: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Calibrate every site on this machine.

    Classification needs the columns label and p_<class>, or --risk-column. Regression needs target,
    with prediction or with lower and upper.

    Writes DIR/report.html, DIR/report.json and DIR/sites/<site>.json.
    """
    from ... import simulations
    from ...common.reports.thresholds import sharpness_lines
    from ...simulations.files import read_held_out, read_sites

    cap = options.person_cap(rows_per_person, reading)
    with progress_bar("Calibrating") as progress:
        sites, described = read_sites(
            files,
            reading,
            score=scoring["score"],
            groups=name_list(groups),
            label_counts=label_counts,
            unlabelled=unlabelled,
        )
        tests = None if held_out is None else read_held_out(held_out, sites, reading, **described)
        shared: dict[str, Any] = {"alpha": alpha, "seed": seed, "rows_per_person": cap}
        shared |= scoring | described | levels | {"positive": reading.positive}
        result = simulations.simulate(
            sites, runtime=runtime, progress=progress, **shared | privacy | method | known
        )
        if described["classes"] and not reading.classes:
            result.report["taken_from_rows"].append("classes")
        if described["groups"] and not groups:
            result.report["taken_from_rows"].append("groups")
        if tests:
            result.report["held_out"] = {method["method"]: result.evaluate(tests)}
            joined, free = method["method"] != "local", {}
            if joined or method["adapt"]:
                promise = {key: method[key] for key in ("class_conditional", "guarantee", "beta")}
                free["alone"] = promise | {"bounds": known["bounds"]}
            if joined and method["adapt"] and not described["classes"]:
                free["adapted alone"] = known | {"adapt": True}
            for name, how in free.items():
                with warnings.catch_warnings(action="ignore"):
                    alone = simulations.simulate(sites, method="local", **shared | how)
                result.report["held_out"][name] = alone.evaluate(tests)
        result.save(out)
    if tests:
        say(
            "Held-out sensitivity (and specificity):"
            if levels["sensitivity"]
            else "Held-out coverage (and mean size):"
        )
        held = result.report["held_out"]
        print_table(["site", *held], ([name, *held_out_cells(held, name)] for name in tests))
        say()
        if lines := sharpness_lines(result.report):
            print_table(["mean over sites", "interval score", "coverage in the worst fifth"], lines)
            say()
    print_simulation(result, out)


def held_out_cells(held_out: dict[str, Any], site: str) -> list[str]:
    """Give each method's coverage and mean size at one site, or sensitivity and specificity."""
    return [
        "{} ({})".format(
            *("-" if m[k] is None else f"{m[k]:.1%}" for k in ("sensitivity", "specificity"))
        )
        if "sensitivity" in m
        else f"{m['coverage']:.1%} ({m['mean_size']:.2f})"
        for m in (method[site] for method in held_out.values())
    ]


def print_simulation(result: "Simulation", out: Path) -> None:
    """Print each site's thresholds and cost, and what the result promises."""
    import numpy as np

    from ...common.reports.thresholds import threshold_cells
    from ...common.reports.verdicts import promises, run_verdict
    from ...common.text import file_stems

    report, task = result.report, next(iter(result.sites.values())).task
    cells = {name: threshold_cells(report["sites"][name], task) for name in result.sites}
    headings = list(next(iter(cells.values())))
    beside = headings if len(headings) <= _MOST_COLUMNS else []
    say(report["summary"])
    print_table(
        ["site", "rows", *beside, "guarantee", "shift check", "ε spent"],
        (
            [
                name,
                _count(report["sites"][name]["rows"]),
                *(cells[name][heading] for heading in beside),
                site.guarantee,
                "-" if site.shift_check is None else ("quiet", "FIRED")[site.shift_check.fired],
                f"{site.privacy['epsilon']:.3g}",
            ]
            for name, site in result.sites.items()
        ),
    )
    for name in () if beside else cells:
        say(f"{name}: " + ", ".join(f"{heading} {cell}" for heading, cell in cells[name].items()))
    if any(np.any(site.floor) for site in result.sites.values()):
        say(
            "A floor is the coverage (for a cut-off, the sensitivity) that holds on average "
            "whatever the server and the other sites did, if new cases are like the site's own."
        )
    for promise in promises(report):
        say(promise)
    if any(site.shift_check and site.shift_check.fired for site in result.sites.values()):
        say(
            "FIRED: given the label, that site's scores differ from the others' together, so it "
            "leans on its own rows; nothing needs doing. One odd site can make the rest fire too."
        )
    for caution in report.get("cautions", ()):
        tell(f"warning: {caution}")
    for hint in report.get("hints", ()):
        say(f"Hint: {hint}")
    if report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(f"Wrote {out / 'report.html'}, and each site's calibration in {out / 'sites'}")
    say()
    say(run_verdict(report))
    first = out / "sites" / f"{next(iter(file_stems(list(result.sites)).values()))}.json"
    say(f"  fedcp predict {shlex.quote(str(first))} NEW-CASES.csv --keep-columns --out new.csv")


def _count(rows: int | None) -> str:
    return "-" if rows is None else f"{rows:,}"


COMMANDS = (simulate,)
