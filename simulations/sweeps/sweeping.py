"""A whole sweep: check its settings, do or resume its runs, and write its results."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...common.conformal.layout import CALIBRATORS
from ...common.errors import FedcpWarning, InputError
from ...common.files.atomic import PathLike, refuse_to_replace
from ...common.tables import ReadOptions
from ...common.validation import check_count
from ...server.federation import Progress
from ..data.draws import Source
from ..data.sources import Data, source_of
from ..sites import infer_task
from .answers import Answer, answers
from .checkpoint import open_checkpoint
from .grid import Cell, Grid, cells_of
from .runs import Draw
from .scheduling import complete
from .summary import summarise
from .tables import write_results, write_summary

__all__ = ["Sweep", "sweep"]

_TABLES = ("results.csv", "summary.csv")
_MOST_REPEATS, _MOST_WORKERS = 1_000_000, 10_000


@dataclass(frozen=True)
class Sweep:
    """An answer for each situation: each combination of sites, rows, shift, α and score."""

    answers: list[Answer]
    seed: int


def sweep(
    data: Data | None = None,
    *,
    out: PathLike,
    scenario: str | None = None,
    repeats: int = 20,
    seed: int | None = None,
    workers: int | None = None,
    restart: bool = False,
    classes: Sequence[Any] | None = None,
    reading: ReadOptions | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Sweep:
    """Compare methods over a grid of settings, and write the results and a report to `out`.

    `data` is files, or sites' arrays as for `simulate`; without it, a built-in `scenario` is used.
    Each of `settings` (epsilon, method, ...; see docs/sweeps.md) takes one value or several.
    `workers` is joblib's `n_jobs`. Calling again resumes, or adds repeats. A sweep is not private.
    """
    grid, out = Grid.checked(**settings), Path(out)
    check_count(repeats, "repeats", most=_MOST_REPEATS)
    seed = None if seed is None else check_count(seed, "seed", least=0)
    if workers not in (None, -1):
        check_count(workers, "workers, unless it is -1 for every core,", most=_MOST_WORKERS)
    data = _protected(data, out)
    features = any(method in CALIBRATORS for method in grid.method)
    source = source_of(
        data, scenario, scores=grid.score, classes=classes, reading=reading, features=features
    )
    cells = cells_of(grid, source)
    _check_tasks(source, grid, cells)

    from .page import remove_report, write_report  # workers need no matplotlib

    identity = grid.model_dump() | {"data": source.fingerprint}
    with open_checkpoint(out / "state", identity, seed, restart=restart) as checkpoint:
        if restart:
            remove_report(out)
            for name in _TABLES:
                (out / name).unlink(missing_ok=True)
        complete(
            checkpoint, source, grid, cells, repeats=repeats, workers=workers, progress=progress
        )
        runs = repeats * len(cells)
        summaries = summarise(cells, checkpoint.records(runs))
        result = Sweep(answers(summaries), checkpoint.seed)
        write_results(out / "results.csv", grid, cells, checkpoint.records(runs))
        write_summary(out / "summary.csv", grid, summaries)
        write_report(out, result, grid, data=source.description, repeats=repeats)
    for failure in dict.fromkeys(f"{s.cell.method}: {s.failure}" for s in summaries if s.failure):
        warnings.warn(f"some runs failed; {failure}", FedcpWarning, stacklevel=2)
    return result


def _protected(data: Data | None, out: Path) -> Data | None:
    """Return `data`, with files as a list, once it is known that no output would replace one."""
    if data is None or isinstance(data, Mapping):
        return data
    paths = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("data must be files, or map each site's name to (outputs, truth)")
    for name in _TABLES:
        refuse_to_replace(out / name, inputs=paths)
    return paths


def _check_tasks(source: Source, grid: Grid, cells: Sequence[Cell]) -> None:
    """Refuse a score's settings now, on one draw, and not in every run."""
    sites = Draw(source, grid, cells[0].situation.design, seed=0, repeat=0).sites
    for score in dict.fromkeys(cell.situation.score for cell in cells):
        rows = {name: site.calibration.for_score(score) for name, site in sites.items()}
        infer_task(rows, classes=source.classes, **grid.scoring(score))
