"""A survey of 4 sites of 6,000 rows at ε = 4, with default settings: its time, and its accuracy.

The time is that of the whole command, in a new process, once numba's cache is filled.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from fedcp.common.conformal.layout import CALIBRATORS
from fedcp.simulations.running import run_job
from fedcp.simulations.survey import plan_survey
from harness import Targets

SITES, ROWS, EPSILON, RUNS = 4, 6000, 4, 200


def write_rows(path: Path) -> None:
    """Three features. The noise's SD runs from 0.3 to 1.3 with the first."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (SITES * ROWS, 3))
    y = 2 * x[:, 0] + np.sin(3 * x[:, 1]) + (0.3 + np.abs(x[:, 0])) * rng.normal(size=len(x))
    table = np.column_stack([np.arange(len(x)) % SITES, x, y])
    np.savetxt(path, table, "%.8g", ",", header="site,a,b,c,target", comments="")


def command(path: Path, name: str) -> tuple[float, float, float]:
    """Return the coverage that the command reports, its wall time and its CPU time."""
    arguments = ["survey", path, "--calibrator", name, "--epsilon", EPSILON, "--out", path.parent]
    start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    line = [sys.executable, "-m", "fedcp.cli", *map(str, arguments)]
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
    wall, after = time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return json.loads((path.parent / "report.json").read_text())["coverage"], wall, after - before


def accuracy(path: Path, name: str, targets: Targets) -> float:
    """Compare many noisy runs with one that has no noise, and return that one's coverage."""
    plan, rng = plan_survey([path], name, epsilon=EPSILON), np.random.default_rng(0)
    noiseless = replace(plan, settings=plan.settings.model_copy(update={"epsilon": math.inf}))
    sites = plan.datasets()  # kept, so that each block is fitted only once
    exact, *runs = (
        run_job(SimpleNamespace(job=job, datasets=lambda _: sites), rng=rng)[1]["calibrators"][name]
        for job in (noiseless.job, *[plan.job] * RUNS)
    )
    targets.at_least(f"{name}, noise-free coverage", exact["coverage"], 0.88)
    targets.at_most(f"{name}, noise-free coverage", exact["coverage"], 0.95)
    errors = np.array([abs(run["coverage"] - exact["coverage"]) for run in runs])
    print(f"     {name}: typical error {np.mean(errors**2) ** 0.5:.4f}, largest {errors.max():.4f}")
    targets.at_least(f"{name}, share of runs within 2 points", np.mean(errors <= 0.02), 0.99)
    for measure in exact["measures"]:
        low, high = np.transpose([run["measures"][measure]["noise_interval"] for run in runs])
        held = np.mean((low <= exact[measure]) & (exact[measure] <= high))
        # Three standard errors below 0.95.
        targets.at_least(f"{name}, share of bars that hold the {measure}", held, 0.904)
    return exact["coverage"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="judge CPU time, on a busy machine")
    by_cpu, targets = parser.parse_args().cpu, Targets()
    with tempfile.TemporaryDirectory() as scratch:
        write_rows(path := Path(scratch, "rows.csv"))
        for name in CALIBRATORS:
            exact = accuracy(path, name, targets)
            coverage, wall, cpu = command(path, name)
            targets.at_most(f"{name}, the command's error", abs(coverage - exact), 0.02)
            targets.at_most(f"{name}, seconds", cpu if by_cpu else wall, 20)
    targets.finish()


if __name__ == "__main__":
    main()
