"""Printing. Users' text is never read as markup, and its control characters are spelled out."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from ..common.tables.writing import save_table, write_csv
from ..common.text import printable

__all__ = ["print_findings", "print_table", "progress_bar", "say", "tell", "write_table"]


def say(text: str = "") -> None:
    """Print one line of a result, to standard output."""
    print(printable(text), flush=True)


def tell(text: str) -> None:
    """Print one line about the work, to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> None:
    """Print aligned columns, never cut short. The first `left` columns are text."""
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = enumerate(zip(line, gaps, strict=True))
        say("  ".join(cell + gap if i < left else gap + cell for i, (cell, gap) in cells).rstrip())


def print_findings(findings: Iterable[str | tuple[list[str], list[list[str]]]]) -> None:
    """Print lines and tables."""
    for finding in findings:
        if isinstance(finding, str):
            say(finding)
        else:
            print_table(*finding)


def write_table(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write to `path`, in the format of its extension, or else CSV to standard output."""
    if path is None:
        write_csv(sys.stdout, header, rows)
        sys.stdout.flush()
        return
    save_table(path, header, rows)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the steps done and expected. The bar shows only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
