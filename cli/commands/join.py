"""`fedcp join`: calibrate a newcomer from a published run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...common.tables import ReadOptions
from .. import options
from ..output import print_table, say, tell

__all__ = ["COMMANDS"]


@options.grouped(reading=options.output_flags)
def join(
    *,
    report: Annotated[Path, Argument(help="The run's report.json, or its folder.")],
    file: Annotated[Path | None, Argument(help="This site's labelled rows, however few.")] = None,
    out: Annotated[Path, Option(metavar="FILE.json", help="Where to write the calibration.")],
    label_counts: Annotated[
        Path | None, Option(metavar="FILE", help="This site's labels: columns label and count.")
    ] = None,
    site: Annotated[str | None, Option(help="This site's name; picks its rows of a file.")] = None,
    reading: ReadOptions,
) -> None:
    """Calibrate a site that took no part in a run, from its report. It costs no budget."""
    from ...client import joining
    from ...common.files.atomic import refuse_to_replace
    from ...common.reports.thresholds import threshold_cells

    report = report / "report.json" if report.is_dir() else report
    refuse_to_replace(out, inputs=[path for path in (report, file, label_counts) if path])
    calibration = joining.join(report, file, label_counts=label_counts, site=site, reading=reading)
    calibration.save(out)
    print_table(["", "value"], threshold_cells(calibration.summary(), calibration.task).items())
    say(calibration.statement)
    for note in calibration.notes:
        tell(f"note: {note}")
    if calibration.simulated_noise:
        say("That run's noise was seeded, so it was a trial.")
    say(f"Nothing left this machine, and no budget was spent. Wrote {out}")


COMMANDS = (join,)
