"""A results folder. Each run has its own folder under runs/, and the latest is copied beside it."""

from pathlib import Path

from .atomic import write_atomically

__all__ = ["make_latest", "run_folder"]


def run_folder(out: Path, run: str) -> Path:
    return out / "runs" / run


def make_latest(out: Path, run: str) -> None:
    """Copy a run's files to `out`. One that they replace is kept, even if it is of no run here."""
    for file in sorted(run_folder(out, run).iterdir()):
        if file.name.startswith(".") or not file.is_file():
            continue
        if (latest := out / file.name).is_file():
            content, copies = latest.read_bytes(), (out / "runs").glob(f"*/{file.name}")
            if not any(copy.read_bytes() == content for copy in sorted(copies, reverse=True)):
                _copy(latest, run_folder(out, f"before.{run}") / file.name)
        _copy(file, latest)


def _copy(source: Path, target: Path) -> None:
    write_atomically(target, source.read_bytes(), private=not source.stat().st_mode & 0o077)
