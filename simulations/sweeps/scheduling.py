"""Sharing the unfinished runs out among workers, and recording them in order."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import groupby, islice
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from ...common.errors import FedcpError, InputError
from ...common.validation import check_count
from ...server.federation import Progress
from ..data.draws import Source
from .checkpoint import Checkpoint
from .cluster import Mapper, on_cluster
from .grid import Cell, Grid
from .runs import run_cells

__all__ = ["complete", "workers_for"]

_BATCH = 32  # the most runs in one task, which draws its data once
_MOST_WORKERS = 10_000


def workers_for(workers: int | None, scheduler: str | None) -> AbstractContextManager[Mapper]:
    """Return joblib's workers, or those of a Dask scheduler."""
    if workers not in (None, -1):
        check_count(workers, "workers, unless it is -1 for every core,", most=_MOST_WORKERS)
    if scheduler is None:
        return nullcontext(partial(_results, workers))
    if workers is not None:
        raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
    return on_cluster(scheduler)


def complete(
    checkpoint: Checkpoint,
    source: Source,
    grid: Grid,
    cells: Sequence[Cell],
    *,
    repeats: int,
    workers: Mapper,
    progress: Progress | None,
) -> None:
    """Do every run that the checkpoint lacks."""
    total = repeats * len(cells)
    tasks = (
        (grid, batch, checkpoint.seed, repeat)
        for repeat, batch in _batches(cells, checkpoint.runs, repeats)
    )
    show = progress or (lambda done, total: None)
    show(min(checkpoint.runs, total), total)
    try:
        for records in workers(run_cells, source, tasks) if checkpoint.runs < total else ():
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


def _results(
    workers: int | None, function: Callable[..., Any], shared: Any, tasks: Iterator[tuple[Any, ...]]
) -> Iterator[Any]:
    """Yield the tasks' results in order. A backend that cannot stream them gets short waves."""
    calls = (delayed(function)(shared, *task) for task in tasks)
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs=workers, return_as="generator", batch_size=1)(calls)
        return
    with Parallel(n_jobs=workers) as parallel:
        while wave := list(islice(calls, 4 * effective_n_jobs(workers))):
            yield from parallel(wave)
