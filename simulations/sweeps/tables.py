"""results.csv and summary.csv. A method that takes no ε is run once, and listed at every ε."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from ...common.files.atomic import atomic_writer
from ...common.tables import write_csv
from .grid import Cell, Grid
from .summary import Summary

__all__ = ["write_results", "write_summary"]

_MEASURED = (
    "site",
    "coverage",
    "mean_size",
    "true_coverage",
    "threshold",
    "guarantee",
    "epsilon_spent",
    "dropped",
    "calibration_rows",
    "held_out_rows",
)
_ESTIMATES = ("coverage", "mean_size", "worst_site", "error")


def write_results(
    path: Path, grid: Grid, cells: Sequence[Cell], records: Iterable[Mapping[str, Any]]
) -> None:
    """Write a row for each method, ε, other setting, repeat and site."""
    names = (*_MEASURED, *_scored(cells[0]))

    def rows() -> Iterator[list[Any]]:
        for run, (cell, record) in enumerate(zip(cycle(cells), records)):
            sites = record["sites"]
            columns = [sites.get(name, [None] * len(sites["site"])) for name in names]
            for settings in _listings(cell, grid):
                for measured in zip(*columns, strict=True):
                    yield [*settings, run // len(cells) + 1, *measured, record["failure"]]

    _write(path, [*cells[0].columns(), "repeat", *names, "failure"], rows())


def write_summary(path: Path, grid: Grid, summaries: Sequence[Summary]) -> None:
    """Write a row for each method, ε and other setting."""
    names = (*_ESTIMATES, *_scored(summaries[0].cell))
    estimates = [name + end for name in names for end in ("", "_low", "_high")]
    header = [*summaries[0].cell.columns(), "repeats", *estimates, "epsilon_spent", "verdict"]
    rows = (
        [
            *settings,
            summary.repeats,
            *(None if math.isnan(x) else x for name in names for x in getattr(summary, name)),
            summary.epsilon_spent,
            summary.verdict,
        ]
        for summary in summaries
        for settings in _listings(summary.cell, grid)
    )
    _write(path, header, rows)


def _scored(cell: Cell) -> tuple[str, ...]:
    return ("interval_score",) * (cell.situation.adapt and cell.situation.score == "absolute")


def _listings(cell: Cell, grid: Grid) -> list[list[Any]]:
    if cell.method not in grid.method:  # staying alone, computed for the comparison only
        return []
    epsilons = grid.epsilon if cell.epsilon is None else (cell.epsilon,)
    return [list((cell.columns() | {"epsilon": epsilon}).values()) for epsilon in epsilons]


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_writer(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        write_csv(text, header, rows)
        text.detach()
