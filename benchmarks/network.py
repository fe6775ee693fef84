"""The cost of a real federation: a secure round against an empty Flower round, and 50 sites.

Both rounds have 10 client processes over TLS on loopback. The two take turns, and the median of the
turns' ratios counts. CPU time is that of all the processes together.
Run: python benchmarks/network.py
"""

import logging
import multiprocessing
import os
import socket
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import fedcp.common.wire  # noqa: F401  (it must come before Flower)
from fedcp.common.identity.certificates import Issued, issue_certificate
from fedcp.simulations import simulate
from harness import Targets, sites_of

SITES, ROUNDS, TURNS, WARM_UP = 10, 100, 5, 10


class Clock:
    """Call it as each round ends. It counts the CPU time of `root` and of all that it started."""

    def __init__(self, root: int) -> None:
        self.root, self.ends, self.cpu = root, [], []

    def __call__(self, *_: object) -> None:
        self.ends.append(time.perf_counter())
        if len(self.ends) in (WARM_UP, WARM_UP + ROUNDS):
            root = psutil.Process(self.root)
            self.cpu.append(sum(sum(p.cpu_times()[:2]) for p in [root, *root.children(True)]))

    def per_round(self) -> np.ndarray:
        """Return the median wall time, and the mean CPU time, in milliseconds."""
        walls = np.diff(self.ends[WARM_UP : WARM_UP + ROUNDS])
        return 1e3 * np.array([np.median(walls), (self.cpu[1] - self.cpu[0]) / ROUNDS])


def secure_rounds() -> np.ndarray:
    """Time DP-FedAvg's rounds: the query, a durable charge, exact noise, masks, and the update."""
    clock, rounds = Clock(os.getpid()), ROUNDS + WARM_UP
    simulate(sites_of(SITES), method="dp-fedavg", rounds=rounds, runtime="grpc", progress=clock)
    return clock.per_round()


def empty_rounds() -> np.ndarray:
    """Time stock Flower's FedAvg rounds, with no parameters and clients that do nothing."""
    tls, processes = issue_certificate(["127.0.0.1"]), multiprocessing.get_context("spawn")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as scratch:
        listening, times = processes.Event(), Path(scratch) / "times.npy"
        server = processes.Process(target=_flower_server, args=(address, tls, listening, times))
        clients = [
            processes.Process(target=_flower_client, args=(address, tls, listening), daemon=True)
            for _ in range(SITES)
        ]
        for process in (server, *clients):
            process.start()
        for process in (server, *clients):
            process.join()
        return np.load(times)


def _flower_server(address: str, tls: Issued, listening, times: Path) -> None:
    from flwr.common import Parameters
    from flwr.server import ServerConfig, start_server
    from flwr.server.strategy import FedAvg

    logging.disable()
    clock = Clock(os.getppid())

    def note(*_: object) -> None:
        listening.set()
        clock()

    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=SITES,
        min_available_clients=SITES,
        initial_parameters=Parameters([], "numpy.ndarray"),
        evaluate_fn=note,
    )
    start_server(
        server_address=address,
        config=ServerConfig(ROUNDS + WARM_UP),
        strategy=strategy,
        certificates=(tls.authority, tls.certificate, tls.private_key),
    )
    np.save(times, clock.per_round())


def _flower_client(address: str, tls: Issued, listening) -> None:
    from flwr.client import NumPyClient, start_client

    class Idle(NumPyClient):
        def fit(self, parameters, config):
            return [], 1, {}

    logging.disable()
    listening.wait()
    start_client(server_address=address, client=Idle().to_client(), root_certificates=tls.authority)


def main() -> None:
    targets, turns = Targets(), np.array([(empty_rounds(), secure_rounds()) for _ in range(TURNS)])
    print(f"The machine's load: {os.getloadavg()[0]:.1f}")
    for name, (empty, secure) in zip(("wall", "CPU"), turns.T, strict=True):
        print(f"A round's {name} time in ms: empty {empty.round(1)}, secure {secure.round(1)}")
        targets.at_most(f"secure / empty round, {name} time", np.median(secure / empty), 1.4)

    for count, method in ((10, "auto"), (10, "dp-fedavg"), (50, "auto")):
        start = time.perf_counter()
        report = simulate(sites_of(count), method=method, runtime="grpc").report
        traffic = report["bytes"]["site 0000"]
        print(
            f"{count} site processes, {method}: {time.perf_counter() - start:.1f} s, "
            f"{len(report['rounds'])} rounds; a site sent {traffic['sent']:,} bytes "
            f"and received {traffic['received']:,}"
        )
    targets.at_least("site processes that finished", len(report["delivered"]), 50)
    targets.finish()


if __name__ == "__main__":
    main()
