"""Time and memory of a calibration at 10, 100 and 1,000 in-process sites, with the real noise.

Each size runs in a new process. Run: python benchmarks/network_scale.py
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from network import CLASSES, ROWS, sites_of

from fedcp.simulations import simulate
from harness import best_time, peak_megabytes


def measure(count: int) -> tuple[float, float]:
    simulate(sites_of(3))  # loads the libraries
    return best_time(partial(simulate, sites_of(count)), repeats=1, cpu=True), peak_megabytes()


def main() -> None:
    print(f"Sites of {ROWS:,} rows and {CLASSES} classes; the method auto, at ε = 1")
    for count in (10, 100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, megabytes = fresh.submit(measure, count).result()
        print(f"{count:>5,} sites: {seconds:.2f} s of CPU, {megabytes:.0f} MB at the peak")


if __name__ == "__main__":
    main()
