"""Sharing the unfinished runs out through joblib, and recording them in order."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from itertools import groupby, islice
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from ...common.errors import FedcpError
from ...server.federation import Progress
from ..data.draws import Source
from .checkpoint import Checkpoint
from .grid import Cell, Grid
from .runs import run_cells

__all__ = ["complete"]

_BATCH = 32  # the most runs in one task, which draws its data once


def complete(
    checkpoint: Checkpoint,
    source: Source,
    grid: Grid,
    cells: Sequence[Cell],
    *,
    repeats: int,
    workers: int | None,
    progress: Progress | None,
) -> None:
    """Do every run that the checkpoint lacks."""
    total = repeats * len(cells)
    tasks = (
        delayed(run_cells)(source, grid, batch, checkpoint.seed, repeat)
        for repeat, batch in _batches(cells, checkpoint.runs, repeats)
    )
    show = progress or (lambda done, total: None)
    show(min(checkpoint.runs, total), total)
    try:
        for records in _results(tasks, workers) if checkpoint.runs < total else ():
            checkpoint.append(records)
            show(checkpoint.runs, total)
    except BrokenExecutor:
        raise FedcpError(
            f"a worker died, perhaps for lack of memory. {checkpoint.runs:,} of {total:,} runs are "
            "saved; run the sweep again to resume, with fewer workers if need be"
        ) from None


def _batches(cells: Sequence[Cell], done: int, repeats: int) -> Iterator[tuple[int, list[Cell]]]:
    for repeat in range(done // len(cells), repeats):
        remaining = cells[max(done - repeat * len(cells), 0) :]
        for _, alike in groupby(remaining, lambda cell: cell.situation.design):
            while batch := list(islice(alike, _BATCH)):
                yield repeat, batch


def _results(tasks: Iterator[Any], workers: int | None) -> Iterator[Any]:
    """Yield the tasks' results in order. A backend that cannot stream them gets short waves."""
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs=workers, return_as="generator", batch_size=1)(tasks)
        return
    with Parallel(n_jobs=workers) as parallel:
        while wave := list(islice(tasks, 4 * effective_n_jobs(workers))):
            yield from parallel(wave)
