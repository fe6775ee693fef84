"""Time and memory of a calibration at 100 and 1,000 sites: in one process, and over gRPC.

Over gRPC it has TLS, ledgers, exact noise and masks. The server has its own process, and starts
under the usual soft limit of 1,024 open files. The sites are threads of four others, and share only
the parsed roster. That takes some minutes.

Run: python benchmarks/network_scale.py [SITES ...] [--only inprocess|grpc] [--earlier PYTHON]
where PYTHON has commit 54b3950 installed, to compare the speed in one process with it.
"""

import argparse
import io
import json
import logging
import multiprocessing
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from fedcp.client.network.config import SiteConfig, Terms
from fedcp.client.network.participation import participate
from fedcp.common.identity.certificates import issue_certificate
from fedcp.common.identity.roster import Roster
from fedcp.common.jobs.calibrate import CalibrateJob
from fedcp.server.network.adapter import allow_open_files
from fedcp.simulations.trial.folders import Trial, TrialSite, write_trial
from harness import CLASSES, ROWS, Targets, peak_megabytes, sites_of

PROCESSES, PATIENCE = 4, 3600

# For any release of fedcp. It prints the CPU seconds with a seed and with exact noise, and the MB.
IN_ONE_PROCESS = """
import sys, time
from fedcp.simulations import simulate
from harness import peak_megabytes, sites_of
simulate(sites_of(3))  # loads the libraries
sites, clock = sites_of(int(sys.argv[1])), [time.process_time()]
for seed in (0, None):
    simulate(sites, seed=seed)
    clock.append(time.process_time())
print([clock[1] - clock[0], clock[2] - clock[1], peak_megabytes()])
"""


def in_one_process(count: int, python: str) -> list[float]:
    command = [python, "-c", IN_ONE_PROCESS, str(count)]
    seeded, exact, megabytes = json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parent)
    )
    print(
        f"{count:,} sites in one process of {python}: {seeded:.2f} s of CPU with a seed, "
        f"{exact:.2f} s with exact noise, {megabytes:.0f} MB"
    )
    return [seeded, exact]


def write_federation(folder: Path, count: int) -> Trial:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    task, sites = {"classes": list(map(str, range(CLASSES)))}, {}
    for name, (outputs, truth) in sites_of(count).items():
        np.savez(file := io.BytesIO(), outputs=outputs, truth=truth)
        offer = {"data": "rows.npz", "task": task}
        sites[name] = TrialSite({"calibrate": offer}, {"rows.npz": file.getvalue()})
    job, tls = CalibrateJob.checked(task=task, settings={}), issue_certificate(["127.0.0.1"])
    patient = {"listen": address, "wait": PATIENCE, "round_timeout": PATIENCE}
    return write_trial(folder, [job], sites, Terms(budget=2), tls, address=address, **patient)


def run_server(config: Path) -> dict:
    """Run `fedcp server`, and watch what it uses."""
    hard, log = resource.getrlimit(resource.RLIMIT_NOFILE)[1], config.with_suffix(".log")
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    command, threads = [sys.executable, "-m", "fedcp.cli", "server", config], 0
    with log.open("w") as file, psutil.Popen(command, stdout=file, stderr=file) as server:
        while not (ended := os.wait4(server.pid, os.WNOHANG))[0]:
            threads = max(threads, server.num_threads())
            time.sleep(0.5)
    if ended[1]:
        raise RuntimeError(f"the server failed: {log.read_text()[-2000:]}")
    report, usage = json.loads((config.parent / "results/report.json").read_text()), ended[2]
    cpu, megabytes = usage.ru_utime + usage.ru_stime, peak_megabytes(resource.RUSAGE_CHILDREN)
    return {"report": report, "threads": threads, "cpu": cpu, "megabytes": megabytes}


def run_sites(configs: list[Path], roster: Path) -> dict:
    logging.disable(logging.WARNING)  # each site has notes for its owner
    allow_open_files(3 * len(configs))
    Roster.load = cache(Roster.load)
    Roster.load(roster)

    def site(path: Path) -> None:
        list(participate(SiteConfig.load(path, roster=roster, wait=PATIENCE)))

    with ThreadPoolExecutor(len(configs)) as threads:
        list(threads.map(site, configs))
    return {"cpu": time.process_time(), "megabytes": peak_megabytes()}


def over_grpc(count: int, targets: Targets) -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        multiprocessing.get_context("spawn").Pool(1 + PROCESSES) as pool,
    ):
        trial, start = write_federation(Path(scratch), count), time.perf_counter()
        configs, roster = list(trial.sites.values()), trial.server.parent / "roster.toml"
        serving = pool.apply_async(run_server, [trial.server])
        shares = [(configs[first::PROCESSES], roster) for first in range(PROCESSES)]
        joining = pool.starmap_async(run_sites, shares, chunksize=1)
        server = serving.get()  # first, so that its failure ends the sites
        sites, seconds = joining.get(), time.perf_counter() - start
    rounds = server["report"]["rounds"]
    print(
        f"{count:,} sites over gRPC, {len(rounds)} rounds: {seconds:.0f} s at a load of "
        f"{os.getloadavg()[0]:.1f}. The server: {server['cpu']:.1f} s of CPU, "
        f"{server['megabytes']:.0f} MB, {server['threads']} threads. All sites: "
        f"{sum(s['cpu'] for s in sites):.0f} s of CPU, {sum(s['megabytes'] for s in sites):,.0f} MB"
    )
    masked = min(each["sites"] * (each["aggregation"] == "secure") for each in rounds)
    targets.at_least("sites in every masked sum", masked, count)
    targets.at_least("sites that got the result", len(server["report"]["delivered"]), count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", type=int, default=[100, 1000])
    parser.add_argument("--only", choices=["inprocess", "grpc"])
    parser.add_argument("--earlier", metavar="PYTHON")
    asked, targets = parser.parse_args(), Targets()
    print(f"Sites of {ROWS:,} rows and {CLASSES} classes; the method auto, at ε = 1")
    for count in asked.sites:
        if asked.only != "grpc":
            ours = in_one_process(count, sys.executable)
            if asked.earlier and count == max(asked.sites):
                seeded, exact = np.divide(in_one_process(count, asked.earlier), ours)
                targets.at_least("speed-up with a seed", seeded, 2)
                targets.at_least("speed-up with exact noise", exact, 1.3)
        if asked.only != "inprocess":
            over_grpc(count, targets)
    targets.finish()


if __name__ == "__main__":
    main()
