"""`fedcp local`: fit one of the four calibrators on a site's own file, or screen candidates."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ...common.conformal.calibrators import either
from ...common.errors import InputError
from ...common.files.atomic import refuse_to_replace
from ...common.tables import ReadOptions
from ...common.tables.names import listed
from ...common.text import file_stems
from .. import options
from ..options import name_list
from ..output import progress_bar, say, tell, write_table

if TYPE_CHECKING:
    from ...client.local import LocalCalibrator
    from ...client.local.files import OwnFile

__all__ = ["COMMANDS", "column_flags", "name_list"]

_COMPILED = ("conditional", "online")  # the others need not load numba


def _in(panel: str, text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel=panel, **more)


def column_flags(
    features: Annotated[
        list[str] | None, _in("Columns", "As A,B,C. By default, all columns with no other role.")
    ] = None,
    ignore: Annotated[list[str] | None, _in("Columns", "Columns to leave out, as A,B.")] = None,
    categorical: Annotated[
        list[str] | None, _in("Columns", "Features whose numbers are codes, as A,B.")
    ] = None,
    group_column: Annotated[
        str | None, _in("Columns", "Its values are the groups for which coverage is given.")
    ] = None,
) -> dict[str, Any]:
    return {
        "features": None if features is None else name_list(features),
        "ignore": name_list(ignore),
        "categorical": name_list(categorical),
        "group": group_column,
    }


def _screening_flags(
    screen: Annotated[
        Path | None, _in("Screening", "Select among this table's candidates.", metavar="FILE")
    ] = None,
    threshold: Annotated[
        float | None, _in("Screening", "Wanted candidates have a target above this.")
    ] = None,
    fdr: Annotated[float | None, _in("Screening", "The false discovery rate (0.1).")] = None,
    selected: Annotated[
        Path | None, _in("Screening", "Write the CSV here, not to standard output.", metavar="FILE")
    ] = None,
) -> dict[str, Any]:
    if screen is None and (threshold, fdr, selected) != (None, None, None):
        raise InputError("--threshold, --fdr and --selected need --screen FILE")
    return dict(locals())


@options.grouped(columns=column_flags, screening=_screening_flags, reading=options.model_flags)
def local(
    *,
    file: Annotated[Path, Argument(metavar="FILE", help="The site's labelled rows.")],
    calibrator: Annotated[str, Option(help=f"{either()}.")] = "conditional",
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The file to save, or a folder. By default, this folder."),
    ] = None,
    alpha: options.Alpha = 0.1,
    site: Annotated[str | None, Option(help="Use only this site's rows of the file.")] = None,
    seed: Annotated[int, Option(help="Picks the split of the rows.", min=0)] = 0,
    positive: Annotated[
        str | None,
        _in("Screening", "The wanted value of a target that is text; or --risk-column's class."),
    ] = None,
    columns: dict[str, Any],
    screening: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Fit a calibrator on one site's file, for predict and evaluate. Nothing leaves the site.

    Regression needs the column target. With a prediction column your model is calibrated; without
    one, and always under stable, a model is fitted. With label and p_<class>, use conditional or
    online. With --screen, the calibrator is saved only if --out is given.
    """
    from ...client.local.files import OwnFile

    saves = out is not None or screening["screen"] is None
    if out is None or out.is_dir():
        owner = site or file.name.split(".")[0]
        out = (out or Path()) / f"{file_stems([owner])[owner]}-{calibrator}.json"
    inputs = [file, screening["screen"] or file]
    refuse_to_replace(out, inputs=inputs)
    own = OwnFile.read(
        file, reading, site=site, positive=None if reading.risk else positive, **columns
    )
    own.layout.check_serves(calibrator)
    if screening["screen"] is not None:
        if screening["selected"] is not None:
            refuse_to_replace(screening["selected"], inputs=inputs)
        _screen(own, calibrator, seed, **screening)
    if saves:
        with _compilation_shown() if calibrator in _COMPILED else nullcontext():
            fitted = own.fit(calibrator, alpha=alpha, seed=seed)
        fitted.save(out)
        for line in _summary(fitted, out):
            (say if screening["screen"] is None else tell)(line)


@contextmanager
def _compilation_shown() -> Iterator[None]:
    from ...client.calibrators.caching import on_compiling

    @cache
    def show() -> None:
        tell("Compiling the calibrator for this machine. That takes about 10 s, and is done once.")
        bars.enter_context(progress_bar("Compiling"))

    with ExitStack() as bars, on_compiling(show):
        yield


def _summary(fitted: "LocalCalibrator", out: Path) -> list[str]:
    layout = fitted.layout
    given = layout.classes or (layout.prediction and fitted.name != "stable")
    model = "your model" if given else "a model of its own"
    return [
        f"Fitted the {fitted.name} calibrator on {fitted.rows:,} rows, around {model}.",
        f"Features: {listed(layout.features) or 'none'}",
        f"Guarantee: {fitted.guarantee}. {fitted.statement}",
        f"Wrote {out}. It holds exact values of the rows, so keep it at this site.",
    ]


def _screen(
    own: "OwnFile",
    calibrator: str,
    seed: int,
    *,
    screen: Path,
    threshold: float | None,
    fdr: float | None,
    selected: Path | None,
) -> None:
    from ...client.local import screening

    candidates = own.candidates(screen, calibrator)
    if (threshold is None) == (own.positive is None):
        raise InputError("--screen needs either --threshold or --positive")
    limit, rate = 0.5 if threshold is None else threshold, 0.1 if fdr is None else fdr
    result = screening.screen(calibrator, own.rows, candidates, limit, rate, seed=seed)
    numbers, chosen = range(1, len(candidates) + 1), result.selected.astype(int).tolist()
    lines = zip(numbers, result.p_values.tolist(), chosen, strict=True)
    write_table(selected, ["candidate", "p_value", "selected"], lines)
    tell(f"Features: {listed(own.layout.features) or 'none'}")
    tell(
        f"Selected {sum(chosen):,} of {len(chosen):,} candidates by {result.method}, at a false "
        f"discovery rate of {result.fdr:g}. Guarantee: {result.guarantee}."
    )


COMMANDS = (local,)
