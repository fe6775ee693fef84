"""Ten times the rows must cost `fedcp simulate` at most 12 times the time and memory.

Each size runs in a fresh process. A first run on a tiny file loads the libraries, so the time is
the command's own, report included, and the memory is the growth of the peak.
"""

import contextlib
import io
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fedcp.cli import main as fedcp
from harness import Targets, best_time, peak_megabytes

SIZES = (1_000_000, 10_000_000)
BLOCK = 100_000


def block_of_rows() -> list[str]:
    """Return rows of 10 sites and 3 classes."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([1, 1, 1], BLOCK)
    labels = rng.multinomial(1, shares).argmax(axis=1)
    return [
        f"site {row % 10},{'abc'[label]},{a:.4f},{b:.4f},{c:.4f}\n"
        for row, (label, (a, b, c)) in enumerate(zip(labels, shares, strict=True))
    ]


def write(path: Path, lines: list[str], copies: int) -> Path:
    with path.open("w") as file:
        file.writelines(["site,label,p_a,p_b,p_c\n", *["".join(lines)] * copies])
    return path


def simulate(path: Path) -> None:
    arguments = ["simulate", path, "--epsilon", 1, "--seed", 0, "--out", path.parent / "out"]
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            fedcp(list(map(str, arguments)))
        except SystemExit as stop:
            if stop.code:
                raise


def cost(path: Path, tiny: Path) -> tuple[float, float]:
    """Return the lesser CPU time of two runs, and the megabytes that the first one adds."""
    simulate(tiny)
    before = peak_megabytes()
    first = best_time(lambda: simulate(path), 1, cpu=True)
    megabytes = peak_megabytes() - before
    return min(first, best_time(lambda: simulate(path), 1, cpu=True)), megabytes


def main() -> None:
    lines, costs = block_of_rows(), []
    with tempfile.TemporaryDirectory() as scratch:
        tiny = write(Path(scratch, "tiny.csv"), lines[:1000], 1)
        for rows in SIZES:
            path = write(Path(scratch, "cases.csv"), lines, rows // BLOCK)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, megabytes = process.submit(cost, path, tiny).result()
            size = path.stat().st_size / 1e6
            print(f"{rows:>10,} rows, {size:.0f} MB: {seconds:.2f} s, {megabytes:.0f} MB of memory")
            costs.append((seconds, megabytes))
    targets = Targets()
    for what, small, large in zip(("time", "memory"), *costs, strict=True):
        targets.at_most(f"{what} for ten times the rows", large / small, 12)
    targets.finish()


if __name__ == "__main__":
    main()
