"""`fedcp survey`: how well each local calibrator works across the sites, without seeing a row."""

from typing import Annotated, Any

from typer import Option

from ...common.conformal.calibrators import either
from ...common.tables import ReadOptions
from .. import options
from ..options import name_list
from ..output import print_findings, progress_bar, say
from .local import column_flags

__all__ = ["COMMANDS", "survey_flags"]


def _in_survey(text: str) -> Any:
    return Option(help=text, rich_help_panel="Survey")


def survey_flags(
    mode: Annotated[
        str,
        _in_survey(
            "blocks protects every row. deployed measures a calibrator fitted on other rows, "
            "and protects only the audited ones."
        ),
    ] = "blocks",
    max_width: Annotated[float | None, _in_survey("The public width at which to clip.")] = None,
    block_rows: Annotated[
        int | None, _in_survey("Rows in a block (100). Larger blocks fit better, and add noise.")
    ] = None,
    max_blocks: Annotated[int, _in_survey("The most blocks that a site evaluates.")] = 200,
) -> dict[str, Any]:
    return dict(locals())


@options.grouped(
    privacy=options.privacy_flags,
    terms=survey_flags,
    columns=column_flags,
    reading=options.model_flags,
)
def survey(
    *,
    files: options.SiteFiles,
    calibrator: Annotated[list[str], Option(help=f"{either()}; or several, as A,B.")],
    out: options.OutFolder,
    alpha: options.Alpha = 0.1,
    runtime: options.Runtime = "inprocess",
    seed: options.Seed = None,
    groups: Annotated[
        list[str] | None,
        Option(help="The public values of --group-column, as A,B.", rich_help_panel="Columns"),
    ] = None,
    wide: Annotated[
        bool,
        Option(
            "--wide", help="Each numeric column is one site's stream.", rich_help_panel="Columns"
        ),
    ] = False,
    rows_per_person: options.RowsPerPerson = None,
    privacy: dict[str, Any],
    terms: dict[str, Any],
    columns: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Compare the local calibrators across the sites on this machine, by private sums.

    The tables are those of fedcp local. Writes DIR/report.html and DIR/report.json.
    """
    from ...server.jobs.registry import JOBS
    from ...server.jobs.survey.page import write_report
    from ...simulations.survey import survey as run

    with progress_bar("Surveying") as progress:
        report = run(
            files,
            list(dict.fromkeys(name_list(calibrator))),
            reading=reading,
            groups=None if groups is None else name_list(groups),
            rows_per_person=options.person_cap(rows_per_person, reading),
            wide=wide,
            alpha=alpha,
            runtime=runtime,
            seed=seed,
            progress=progress,
            **privacy | terms | columns,
        )
        write_report(out, report)
    print_findings(JOBS["survey"].findings(report))
    for caution in report["cautions"]:
        say(caution)
    if taken := report.get("taken_from_rows"):
        say(f"Taken from the files, and not covered by ε: {', '.join(taken).replace('_', ' ')}.")
    if report.get("simulated_noise"):
        say("The noise was seeded, so this run is a trial: it is not private.")
    spent = max(entry["epsilon"] for entry in report["privacy"].values())
    say(f"Each site spent at most ε = {spent:.3g}. Wrote {out / 'report.html'}")


COMMANDS = (survey,)
