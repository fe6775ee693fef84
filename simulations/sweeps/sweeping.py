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
from ...common.messages.adapting import check_adapted
from ...common.messages.settings import Settings
from ...common.tables import ReadOptions
from ...common.validation import check_count
from ...server.federation import Progress
from ..data.draws import Source
from ..data.sources import Data, source_of
from ..sites import as_training_mix, infer_task
from .answers import Answer, answers
from .checkpoint import open_checkpoint
from .grid import Cell, Grid, cells_of
from .runs import Draw
from .scheduling import complete, workers_for
from .summary import summarise
from .tables import write_results, write_summary

__all__ = ["Sweep", "sweep"]

_TABLES = ("results.csv", "summary.csv")
_MOST_REPEATS = 1_000_000


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` found. The tables and the report are in its folder.

    Attributes
    ----------
    answers : list of Answer
        One for each situation: each combination of sites, rows, shift, α and score.
    seed : int
        The seed that repeats this sweep, whether it was given or drawn.
    """

    answers: list[Answer]
    seed: int

    def __repr__(self) -> str:
        helped = sum(answer.epsilon is not None for answer in self.answers)
        return f"<Sweep: joining clearly helps in {helped} of {len(self.answers)} situations>"


def sweep(
    data: Data | None = None,
    *,
    out: PathLike,
    scenario: str | None = None,
    repeats: int = 20,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    restart: bool = False,
    classes: Sequence[Any] | None = None,
    reading: ReadOptions | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Sweep:
    """Compare methods over a grid of settings, and write the results and a report to `out`.

    A sweep is not private. Calling it again on the same folder resumes it, or adds repeats.

    Parameters
    ----------
    data : paths or mapping, optional
        Files, or sites' arrays as for `simulate`.
    out : path
        The folder for the report, the tables, and the state from which a rerun resumes.
    scenario : {"classification", "regression", "portal"}, optional
        Built-in data, in place of `data`. With neither, it is "classification".
    repeats : int
        Draws of the data and the noise for each setting. A verdict needs at least five.
    seed : int, optional
        By default a new one, or that of the sweep which is resumed.
    workers : int, optional
        Processes, as joblib's `n_jobs`.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `workers`. The rows are sent to its workers.
    restart : bool
        Discard the earlier sweep in `out`.
    classes : sequence, optional
        The classes, in the order of the columns of the sites' probabilities.
    reading : ReadOptions, optional
        How to read the files.
    progress : callable, optional
        Called with the number of runs done, and the number in all.
    **settings
        The flags of `fedcp sweep`, with underscores (see docs/sweeps.md). `epsilon`, `method`,
        `alpha`, `sites`, `rows` and the like take one value or several. Every combination is run.

    Returns
    -------
    Sweep
        For each situation, the smallest ε tried at which joining helps.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = sweep(out=folder, sites=8, rows=30, shift=0, epsilon=8, repeats=10, seed=0)
    >>> result
    <Sweep: joining clearly helps in 1 of 1 situations>
    >>> result.answers[0]
    <Answer for 8 sites, 30 rows each, shift 0, α = 0.1, score lac: helps at ε = 8>
    """
    grid, out = Grid.checked(**settings), Path(out)
    reading = (reading or ReadOptions()).filled({"positive": grid.positive})
    check_count(repeats, "repeats", most=_MOST_REPEATS)
    seed = None if seed is None else check_count(seed, "seed", least=0)
    pool = workers_for(workers, scheduler)
    data = _protected(data, out)
    features = any(method in CALIBRATORS for method in grid.method)
    source = source_of(
        data, scenario, scores=grid.score, classes=classes, reading=reading, features=features
    )
    cells = cells_of(grid, source)
    _check_tasks(source, grid, cells)

    from .page import remove_report, write_report  # workers need no matplotlib

    identity = grid.model_dump() | {"data": source.fingerprint}
    with (
        pool as share,
        open_checkpoint(out / "state", identity, seed, restart=restart) as checkpoint,
    ):
        if restart:
            remove_report(out)
            for name in _TABLES:
                (out / name).unlink(missing_ok=True)
        complete(checkpoint, source, grid, cells, repeats=repeats, workers=share, progress=progress)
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
        task, _ = infer_task(
            rows,
            classes=source.classes,
            groups=source.groups,
            training_mix=as_training_mix(grid.training_mix),
            target_bounds=grid.bounds,
            **grid.scoring(score),
        )
        for cell in cells:
            if cell.situation.score == score and cell.method not in CALIBRATORS:
                settings = Settings.checked(**cell.arguments(grid))
                settings.check(task)
                check_adapted(task, settings)
