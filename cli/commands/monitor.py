"""`fedcp monitor`: watch a simulated federation's coverage, period by period."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from ...common.errors import InputError
from ...common.tables import ReadOptions
from .. import options
from ..output import print_table, progress_bar, say

__all__ = ["COMMANDS"]


@options.grouped(privacy=options.privacy_flags, reading=options.dated_flags)
def monitor(
    *,
    run: Annotated[Path, Argument(help="The folder that fedcp simulate wrote.")],
    files: options.SiteFiles,
    out: options.OutFolder,
    period: options.PeriodLength = None,
    seed: options.Seed = None,
    fail_on_alarm: options.FailOnAlarm = False,
    privacy: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Watch coverage across the sites of a run, on their later rows.

    --epsilon is the cost of each period. Writes DIR/report.html, DIR/report.json and each site's
    calibration for the next period, as DIR/sites/<site>.json.
    """
    from ...server.jobs.monitor.wording import table_of
    from ...simulations import monitoring

    if out.resolve() == (run.parent if run.is_file() else run).resolve():
        raise InputError("--out must be another folder than RUN, whose files it would replace")
    with progress_bar("Monitoring") as progress:
        result = monitoring.monitor(
            run,
            files,
            period=period or "month",
            reading=reading,
            seed=seed,
            progress=progress,
            **privacy,
        )
        result.save(out)
    report = result.report
    print_table(*table_of(report, {part["period"]: part for part in report["periods"]}))
    say("With tracking: the same measure, had each site used its refreshed calibration.")
    say()
    say(report["summary"])
    alone = report["alone"]["first_alarms"]
    say(f"Alone, {sum(map(bool, alone.values()))} of {len(alone)} sites would have had an alarm.")
    say(f"Each period costs each site ε = {privacy['epsilon']:g}.")
    if report["simulated_noise"]:
        say("The noise was seeded, so this run is a trial: it is not private.")
    say(f"Wrote {out / 'report.html'}, and the next period's calibrations in {out / 'sites'}")
    if fail_on_alarm and report["first_alarm"]:
        raise Exit(options.ALARM_STATUS)


COMMANDS = (monitor,)
