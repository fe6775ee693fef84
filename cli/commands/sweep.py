"""`fedcp sweep`: which ε, which method, and is it worth joining?"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ...common.conformal.calibrators import either
from ...common.errors import InputError
from ...common.tables import ReadOptions
from .. import options
from ..output import progress_bar, say, tell

__all__ = ["COMMANDS"]


def _swept(text: str) -> Any:
    return Option(metavar="A,B", help=text, rich_help_panel="Swept: values with commas between")


def _fixed(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="The same in every run")


def _grid_flags(
    epsilon: Annotated[str | None, _swept("0.3,1,3,8 by default; inf for no noise.")] = None,
    method: Annotated[
        str | None,
        _swept(
            "auto,local,pooled by default. Any method of fedcp simulate, or a local calibrator: "
            f"{either()}."
        ),
    ] = None,
    alpha: Annotated[str | None, _swept("0.1 by default.")] = None,
    aggregation: Annotated[str | None, _swept("secure or plain.")] = None,
    score: Annotated[str | None, _swept("lac, aps or raps; absolute or cqr.")] = None,
    sites: Annotated[str | None, _swept("The number of sites.")] = None,
    rows: Annotated[str | None, _swept("Calibration rows at each site.")] = None,
    shift: Annotated[
        str | None,
        _swept("Label shift: 0 is none, 3 is strong. Partitions a file's rows into new sites."),
    ] = None,
    imbalance: Annotated[
        str | None, _swept("The largest site's rows over the smallest's; --rows is their mean.")
    ] = None,
    prevalence: Annotated[str | None, _swept("The share of --positive over all sites.")] = None,
    sensitivity: Annotated[str | None, _swept("Judge a cut-off that catches --positive.")] = None,
    dropout: Annotated[str | None, _swept("The share of sites lost after the first round.")] = None,
    rounds: Annotated[str | None, _swept("Of dp-fedavg.")] = None,
    local_steps: Annotated[str | None, _swept("In each round of dp-fedavg.")] = None,
    delta: Annotated[float | None, _fixed("1e-6 by default.")] = None,
    colluders: Annotated[int | None, _fixed("Sites that may side with the server.")] = None,
    class_conditional: Annotated[
        bool | None, _fixed("Cover and judge each class.", "--class-conditional")
    ] = None,
    class_alpha: Annotated[list[str] | None, _fixed("One class's own α: CLASS=ALPHA.")] = None,
    specificity: Annotated[float | None, _fixed("Of a second cut-off, to rule in.")] = None,
    finish: Annotated[bool | None, _fixed("dp-fedavg also uses own rows.", "--finish")] = None,
    adapt: Annotated[bool | None, _fixed("Adapt to each site, and judge size.", "--adapt")] = None,
    randomize: Annotated[bool | None, _fixed("Randomise aps and raps.", "--randomize")] = None,
    score_range: Annotated[str | None, _fixed("Regression: LOW,HIGH.")] = None,
    target_edges: Annotated[str | None, _fixed("Regression: A,B,C.")] = None,
    rows_per_person: Annotated[int | None, _fixed("With --person-column; 3 by default.")] = None,
    held_out_rows: Annotated[int | None, _fixed("Of each site, to measure coverage on.")] = None,
) -> dict[str, Any]:
    return dict(locals()) | {"class_alpha": options.class_levels(class_alpha or []) or None}


@options.grouped(grid=_grid_flags, known=options.known_flags, reading=options.output_flags)
def sweep(
    *,
    files: Annotated[
        list[Path] | None,
        Argument(metavar="[FILE]...", help="As for fedcp simulate. Without any, a scenario."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to.")] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Settings in TOML. Flags override them.")
    ] = None,
    scenario: Annotated[
        str | None, Option(help="classification (the default), regression or portal.")
    ] = None,
    repeats: Annotated[int | None, Option(help="20 by default. A rerun can add more.")] = None,
    seed: Annotated[int | None, Option(help="If omitted, one is drawn and saved.")] = None,
    workers: Annotated[int | None, Option(help="Processes: 1 by default, -1 for all.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    restart: Annotated[bool, Option("--restart", help="Discard the sweep in DIR.")] = False,
    grid: dict[str, Any],
    known: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Find which ε and method make joining worthwhile, on public or synthetic data.

    Writes DIR/results.csv, DIR/summary.csv, DIR/report.html and its figures. An interrupted sweep
    resumes when the same command is run again. A sweep is not private.
    """
    from ...simulations import sweeps
    from ...simulations.sweeps.answers import verdict

    if any(path.suffix.lower() == ".toml" for path in files or ()):
        raise InputError("give a TOML file of settings with --config")
    flags = {"data": files or None, "scenario": scenario, "out": out, "repeats": repeats}
    flags |= {"seed": seed, "workers": workers, "scheduler": scheduler, **grid, **known}
    saved = sweeps.read_config(config) if config else {}
    if files or scenario:
        saved |= {"data": None, "scenario": None}
    if workers is not None or scheduler is not None:
        saved |= {"workers": None, "scheduler": None}
    settings = {"out": Path("fedcp-sweep"), **saved, **_given(flags)}
    if reading.positive and {"sensitivity", "prevalence"} & settings.keys():
        settings["positive"] = reading.positive
    reading = replace(settings.pop("reading", reading), **_given(vars(reading)))
    settings["rows_per_person"] = options.person_cap(settings.get("rows_per_person"), reading)
    try:
        with progress_bar("Sweeping") as progress:
            result = sweeps.sweep(reading=reading, restart=restart, progress=progress, **settings)
    except KeyboardInterrupt:
        tell("Stopped. To resume, run the command again" + " without --restart" * restart + ".")
        raise Exit(130) from None
    for answer in result.answers:
        say(f"{answer.situation}:")
        say(f"  {answer.text}")
    say(verdict(result.answers))
    say("A sweep is not private: run it on public or synthetic data.")
    say(f"Wrote {settings['out'] / 'report.html'} and {settings['out'] / 'results.csv'}")


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


COMMANDS = (sweep,)
