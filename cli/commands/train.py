"""`fedcp train`: from the sites' feature tables to one private model and its prediction sets."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...common.errors import InputError
from ...common.tables import ReadOptions
from .. import options
from ..output import print_table, progress_bar, say
from .simulate import print_simulation

if TYPE_CHECKING:
    from ...simulations.training import Training

__all__ = ["COMMANDS"]


def _feature(text: str, metavar: str, *names: str) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Features")


def _training(text: str) -> Any:
    return Option(help=text, rich_help_panel="Training")


def _dp_sgd(text: str) -> Any:
    return Option(help=text, rich_help_panel="Local DP-SGD, which any of these selects")


def _feature_flags(
    features: Annotated[
        list[str] | None, _feature("The columns to use; all others by default.", "A,B")
    ] = None,
    drop: Annotated[list[str] | None, _feature("Columns that are not features.", "A,B")] = None,
    classes: Annotated[list[str] | None, _feature("The labels.", "A,B")] = None,
    ranges: Annotated[
        list[str] | None,
        _feature("A numeric column's public range. Repeatable.", "NAME=LOW,HIGH", "--range"),
    ] = None,
    categories: Annotated[
        list[str] | None,
        _feature("A column's categories; NAME alone reads them off. Repeatable.", "NAME=A,B"),
    ] = None,
) -> dict[str, Any]:
    return {
        "features": options.name_list(features) if features else None,
        "drop": options.name_list(drop or []),
        "classes": options.name_list(classes) if classes else None,
        "ranges": dict(map(_range, ranges or [])),
        "categories": {
            name: options.name_list([listed])
            for name, _, listed in (c.partition("=") for c in categories or [])
        },
    }


def _range(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.rpartition("=")
    if not name or len(numbers := options.number_list(ends, "--range") or []) != 2:
        raise InputError(f"--range takes NAME=LOW,HIGH, not {text!r}")
    return name, numbers


def _recipe_flags(
    model: Annotated[str | None, _training("logistic (the default) or mlp.")] = None,
    hidden: Annotated[str | None, _training("The widths of an mlp's layers, as 64,32.")] = None,
    module: Annotated[
        str | None, _training("Your own torch module: package.module:function or file.py:function.")
    ] = None,
    training_share: Annotated[
        float | None, _training("The share of rows that train; the rest calibrate.")
    ] = None,
    training_rounds: Annotated[int | None, _training("Follows the noise if omitted.")] = None,
    training_steps: Annotated[int | None, _dp_sgd("Steps of DP-SGD in each round.")] = None,
    sample_rate: Annotated[float | None, _dp_sgd("A row's chance to be in a step.")] = None,
    learning_rate: Annotated[float | None, _dp_sgd("Follows the noise if omitted.")] = None,
    momentum: Annotated[float | None, _dp_sgd("The server's momentum.")] = None,
    clip: Annotated[float | None, _dp_sgd("The largest norm of one row's gradient.")] = None,
) -> dict[str, Any]:
    given = dict(locals()) | {"hidden": options.number_list(hidden, "--hidden")}
    return {name: value for name, value in given.items() if value is not None}


@options.grouped(
    described=_feature_flags,
    recipe=_recipe_flags,
    privacy=options.privacy_flags,
    method=options.method_flags,
    scoring=options.score_flags,
    reading=options.reading_flags,
)
def train(
    *,
    files: options.SiteFiles,
    out: options.OutFolder,
    alpha: options.Alpha = 0.1,
    runtime: options.Runtime = "inprocess",
    seed: options.Seed = None,
    rows_per_person: options.RowsPerPerson = None,
    held_out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Other labelled rows, for the report's accuracy and coverage."),
    ] = None,
    described: dict[str, Any],
    recipe: dict[str, Any],
    privacy: dict[str, Any],
    method: dict[str, Any],
    scoring: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Train one private model across the sites, and calibrate it for each.

    The files need a label column; other columns are features. Classes, categories and ranges that
    you do not declare are taken from the files. Writes DIR/report.html, DIR/report.json,
    DIR/model.json and DIR/sites/<site>.json. Needs PyTorch and Opacus.

    With --adapt, each site refits the shared model on its own rows, which usually gives smaller
    sets. That model stays at the site.
    """
    from ...common.tables import read_site_tables
    from ...common.training.modules import require_torch
    from ...simulations import training

    require_torch(load=False)
    for name in ("score_range", "target_edges"):
        if scoring.pop(name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} is for regression; training needs classes"
            )
    cap = options.person_cap(rows_per_person, reading)
    scoring["score"] = scoring["score"] or "lac"
    settings = described | recipe | privacy | method | scoring
    with progress_bar("Training") as progress:
        tables = read_site_tables(files, reading)
        tests = None if held_out is None else read_site_tables([held_out], reading)
        result = training.train(
            tables,
            alpha=alpha,
            runtime=runtime,
            seed=seed,
            rows_per_person=cap,
            label_column=reading.label,
            site_column=reading.site,
            person_column=reading.person,
            progress=progress,
            **settings,
        )
        try:
            if tests:
                results = result.evaluate(tests, label_column=reading.label)
                result.report["held_out"] = {method["method"]: results}
        finally:  # a fault in the held-out file must not cost the run
            result.save(out)
    _print(result, out)


def _print(result: "Training", out: Path) -> None:
    from ...simulations import Simulation

    report = result.report
    features = ", ".join(feature["name"] for feature in report["features"])
    say(f"Trained the model {report['training']['model']} on: {features}")
    if all(used := [site.rows for site in result.sites.values()]):
        training, calibration = (sum(rows[part] for rows in used if rows) for part in (0, 1))
        say(f"{training:,} rows trained it. The {calibration:,} listed below calibrated it.")
    if report["taken_from_rows"]:
        say(f"Taken from the files, and not covered by ε: {', '.join(report['taken_from_rows'])}")
    for results in report.get("held_out", {}).values():
        print_table(
            ["site", "held-out rows", "accuracy", "coverage", "mean size"],
            (
                [
                    name,
                    f"{r['rows']:,}",
                    f"{r['accuracy']:.1%}",
                    f"{r['coverage']:.1%}",
                    f"{r['mean_size']:.2f}",
                ]
                for name, r in results.items()
            ),
        )
    for name, site in result.sites.items():
        if site.comparison:
            say(f"{name}: {site.comparison.verdict}")
    calibrations = {name: site.calibration for name, site in result.sites.items()}
    print_simulation(Simulation(calibrations, report), out)


COMMANDS = (train,)
