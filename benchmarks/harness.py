"""What the benchmark scripts share: timing, targets, and data."""

import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

CLASSES, ROWS = 10, 1000
FIGURES = Path(__file__).resolve().parent.parent / "docs" / "figures"


def best_time(work: Callable[[], object], repeats: int = 5, *, cpu: bool = False) -> float:
    """Return the shortest of several runs in seconds: wall time, or this process's CPU time."""
    clock = time.process_time if cpu else time.perf_counter
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    """Return this process's peak resident memory, or its children's."""
    peak = resource.getrusage(who).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def sites_of(count: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng, sites = np.random.default_rng(0), {}
    for number in range(count):
        probabilities = rng.dirichlet(np.full(CLASSES, 0.3), ROWS)
        labels = rng.multinomial(1, probabilities).argmax(axis=1)
        sites[f"site {number:04}"] = probabilities, labels
    return sites


def reference_file(name: str) -> Path:
    """Return a file of the reference data, or stop and say how to supply it."""
    path = Path(os.environ.get("FEDCP_REFERENCE_DATA", "")) / name
    if not path.is_file():
        sys.exit(f"Set FEDCP_REFERENCE_DATA to the folder that holds {name}.")
    return path


class Targets:
    """Prints each figure beside its target, and ends with a failure if any was missed."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def at_least(self, name: str, value: float, target: float) -> None:
        self._record(name, value, f">= {target:g}", value >= target)

    def at_most(self, name: str, value: float, target: float) -> None:
        self._record(name, value, f"<= {target:g}", value <= target)

    def finish(self) -> None:
        sys.exit(f"Missed: {'; '.join(self.missed)}" if self.missed else 0)

    def _record(self, name: str, value: float, target: str, met: bool) -> None:
        print(f"{'ok  ' if met else 'MISS'} {name}: {value:.4g} (target {target})", flush=True)
        if not met:
            self.missed.append(name)
