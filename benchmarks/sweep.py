"""What a sweep of 10 sites × 1,000 rows adds to its runs, and how it scales.

    python benchmarks/sweep.py [overhead] [workers] [memory] [--runs 1000]

Each sweep runs in a fresh process, after a tiny one has loaded the libraries and started the
workers. Drawing data, measuring coverage, the checkpoint, the tables and the report all count.
"""

import argparse
import hashlib
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest.mock import patch

from joblib.externals.loky import get_reusable_executor

from fedcp.simulations import simulate
from fedcp.simulations.sweeps import sweep
from harness import Targets, peak_megabytes

GRID = {"sites": 10, "rows": 1000, "epsilon": (0.3, 1, 3, 8), "seed": 0}
# Each with its runs in one repeat: one at each ε for a private method, and one for a baseline.
METHODS = {"auto,dp-fedavg,local,pooled": 10, "local,pooled,weighted,fcp": 4}
COMPARISON, BASELINES = METHODS


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    in_simulate: float
    megabytes: float
    results_digest: str


def measure(methods: str, runs: int, workers: int) -> Cost:
    inside = 0.0

    def timed(*arguments, **settings):
        nonlocal inside
        start = time.process_time()
        result = simulate(*arguments, **settings)
        inside += time.process_time() - start
        return result

    settings = GRID | {"method": methods, "workers": workers}
    with tempfile.TemporaryDirectory() as scratch:
        sweep(out=Path(scratch, "tiny"), repeats=2 * workers, **settings)
        with patch("fedcp.simulations.sweeps.runs.simulate", timed):
            wall, cpu = time.perf_counter(), time.process_time()
            sweep(out=scratch, repeats=max(runs // METHODS[methods], 1), **settings)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        with Path(scratch, "results.csv").open("rb") as results:
            digest = hashlib.file_digest(results, "sha256").hexdigest()
    if workers > 1:  # or this process would wait for its idle workers to time out
        get_reusable_executor(reuse=True).shutdown()
    return Cost(wall, cpu, inside, peak_megabytes(), digest)


@cache
def cost(methods: str, runs: int, workers: int) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        found = process.submit(measure, methods, runs, workers).result()
    print(
        f"{runs:,} runs of {methods} on {workers} worker(s): {found.seconds:.1f} s, "
        f"{found.megabytes:.0f} MB",
        flush=True,
    )
    return found


def overhead(targets: Targets, runs: int) -> None:
    for methods in (BASELINES, COMPARISON):
        one = cost(methods, runs, 1)
        print(f"  CPU time {one.cpu_seconds:.1f} s, of which simulate {one.in_simulate:.1f} s")
    targets.at_most(
        "the comparison's CPU time over simulate's", one.cpu_seconds / one.in_simulate, 1.2
    )


def workers(targets: Targets, runs: int) -> None:
    one, two = cost(COMPARISON, runs, 1), cost(COMPARISON, runs, 2)
    targets.at_least("speed of two workers over one", one.seconds / two.seconds, 1.6)
    targets.at_most("distinct results.csv", len({one.results_digest, two.results_digest}), 1)


def memory(targets: Targets, runs: int) -> None:
    """Only the baselines are quick enough to run ten times as often as the other parts do."""
    for methods, fewer in ((COMPARISON, runs // 10), (BASELINES, runs)):
        few, many = cost(methods, fewer, 1), cost(methods, 10 * fewer, 1)
        targets.at_most("peak memory at ten times the runs", many.megabytes / few.megabytes, 1.05)


def main() -> None:
    parts = {part.__name__: part for part in (overhead, workers, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    targets = Targets()
    for name in arguments.parts or parts:
        parts[name](targets, arguments.runs)
    targets.finish()


if __name__ == "__main__":
    main()
