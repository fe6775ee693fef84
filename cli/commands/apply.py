"""`fedcp predict` and `fedcp evaluate`: use any saved calibration on a table."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ...common.errors import InputError
from ...common.tables import ReadOptions
from ...common.tables.carrying import carried
from ...common.tables.writing import keeps_types
from .. import options
from ..output import print_table, say, write_table

__all__ = ["COMMANDS"]

_Saved = Annotated[
    Path, Argument(metavar="CALIBRATION", help="A saved file, such as DIR/sites/<site>.json.")
]
_File = Annotated[Path, Argument(metavar="FILE", help="A table of cases.")]


def _use_flags(
    alpha: Annotated[
        float | None, Option(help="Another α than the calibration's own, at no privacy cost.")
    ] = None,
    site: Annotated[str | None, Option(help="Use only this site's rows of the file.")] = None,
    keep_top: Annotated[
        bool, Option("--keep-top", help="Always include the likeliest class.")
    ] = False,
    seed: Annotated[int | None, Option(help="Fix the draws of a randomised score.", min=0)] = None,
    module: Annotated[
        str | None, Option(help="The owner's torch module, as given to fedcp train.")
    ] = None,
    bounds: options.Bounds = None,
) -> dict[str, Any]:
    return dict(locals()) | {"bounds": options.bounds_of(bounds)}


@options.grouped(use=_use_flags, reading=options.output_flags)
def predict(
    *,
    calibration: _Saved,
    file: _File,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write CSV, .parquet or .xlsx here, not to standard output."),
    ] = None,
    id_column: Annotated[str | None, Option(help="A column to copy into the output.")] = None,
    keep_columns: Annotated[
        bool, Option("--keep-columns", help="Copy all of the file's columns into the output.")
    ] = False,
    p_values: Annotated[bool, Option("--p-values", help="Add each class's p-value.")] = False,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Add each class's probability, as adapted.")
    ] = False,
    use: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Write each row's prediction set or interval. A cut-off adds the column flag."""
    from ...client.applying import Use, open_for
    from ...common.files.atomic import refuse_to_replace

    if out is not None:
        refuse_to_replace(out, inputs=[calibration, file])
    how = Use(reading=reading, p_values=p_values, probabilities=probabilities, **use)
    predictor, table = open_for(calibration, file, how)
    column = None if id_column is None else table.require(id_column, "--id-column")
    header, rows = predictor.predict_table(table, how)
    if kept := list(table.columns) if keep_columns else [column] if column else []:
        header, rows = carried(table, kept, header, rows, typed=keeps_types(out), as_text=column)
    write_table(out, header, rows)


@options.grouped(use=_use_flags, reading=options.dated_flags)
def evaluate(
    *,
    calibration: _Saved,
    file: _File,
    json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Measure each of its values apart.")
    ] = None,
    period: options.PeriodLength = None,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write a chart of the periods or groups.")
    ] = None,
    fail_on_alarm: options.FailOnAlarm = False,
    use: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Measure coverage and set size, on labelled rows that calibration did not use.

    With --time-column or --by, it measures each period (a month, by default) or group, and raises
    an alarm where coverage has fallen by more than chance explains.
    """
    from ...client.applying import Use, open_for
    from ...client.watching import breakdown, page
    from ...common.files.atomic import refuse_to_replace
    from ...common.files.documents import to_json

    if (period or reading.date_order) and not reading.time:
        raise InputError("--period and --date-order need --time-column")
    if (html or fail_on_alarm) and not (by or reading.time):
        raise InputError("--html and --fail-on-alarm need --time-column or --by")
    if html is not None:
        refuse_to_replace(html, inputs=[calibration, file])
    how = Use(reading=reading, **use)
    predictor, table = open_for(calibration, file, how)
    metrics = predictor.evaluate_table(table, how)
    if reading.time:
        metrics = metrics | breakdown.by_period(predictor, table, how, period or "month")
    if by:
        metrics = metrics | breakdown.by_group(predictor, table, how, by)
    if html is not None:
        page.write_page(html, metrics, calibration=calibration.name, file=file.name)
    kinds = [kind for kind in ("period", "group") if f"{kind}s" in metrics]
    if json:
        print(to_json(metrics), flush=True)
    elif kinds:
        for kind in kinds:
            print_table(*page.table_of(metrics, kind))
            say()
        say(page.verdict(metrics))
    else:
        _print_measures(metrics)
    if fail_on_alarm and any(part["alarm"] for kind in kinds for part in metrics[f"{kind}s"]):
        raise Exit(options.ALARM_STATUS)


def _print_measures(metrics: dict[str, Any]) -> None:
    tables = {name: value for name, value in metrics.items() if isinstance(value, dict)}
    print_table(["measure", "value"], _lines({k: metrics[k] for k in metrics if k not in tables}))
    for name, values in tables.items():
        say()
        print_table([name, "value"], _lines(values))


def _lines(values: dict[str, Any]) -> list[tuple[str, Any]]:
    """Put each interval beside its measure."""
    lines = []
    for name, value in values.items():
        text = (
            "no cases" if value is None else f"{value:.4g}" if isinstance(value, float) else value
        )
        if value is not None and (interval := values.get(f"{name}_interval")):
            text += " (95% interval {:.3f} to {:.3f})".format(*interval)
        if not (isinstance(value, list) and name.endswith("_interval")):
            lines.append((name, text))
    return lines


COMMANDS = (predict, evaluate)
