"""Time and memory of a calibration at 100 and 1,000 sites, over gRPC with TLS and masks.

The server starts under the usual soft limit of 1,024 open files. The sites, each with its ledger
and exact noise, are threads of four processes, and share only the parsed roster. It takes minutes.
Run: python benchmarks/network_scale.py [SITES ...]
"""

import io
import json
import logging
import multiprocessing
import os
import resource
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from fedcp.client.network.agent import Agent
from fedcp.client.network.config import SiteConfig, Terms
from fedcp.client.network.participation import participate
from fedcp.common.identity.certificates import issue_certificate
from fedcp.common.identity.roster import Roster
from fedcp.common.jobs.calibrate import CalibrateJob
from fedcp.server.network.adapter import allow_open_files
from fedcp.simulations.runtimes.folders import Trial, TrialSite, write_trial
from harness import CLASSES, ROWS, Targets, peak_megabytes, sites_of

PROCESSES, PATIENCE = 4, 3600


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
    turn, respond = threading.Lock(), Agent.respond

    def respond_in_turn(agent: Agent, frame: bytes) -> bytes:
        """Hundreds of busy threads would spend their time passing the interpreter's lock."""
        with turn:
            return respond(agent, frame)

    Agent.respond = respond_in_turn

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
    print(f"Sites of {ROWS:,} rows and {CLASSES} classes; the method auto, at ε = 1")
    targets = Targets()
    for count in map(int, sys.argv[1:] or (100, 1000)):
        over_grpc(count, targets)
    targets.finish()


if __name__ == "__main__":
    main()
