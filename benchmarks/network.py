"""The cost of a real federation: a secure round against an empty Flower round, and 50 sites.

Both rounds have 10 client processes over TLS on loopback. The two take turns, and each one's best
turn counts. Run: python benchmarks/network.py
"""

import logging
import multiprocessing
import socket
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import fedcp.common.wire  # noqa: F401  (it must come before Flower)
from fedcp.common.identity.certificates import Issued, issue_certificate
from fedcp.simulations import simulate
from harness import Targets

SITES, ROUNDS, TURNS, WARM_UP = 10, 100, 3, 10
CLASSES, ROWS = 10, 1000


def sites_of(count: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng, sites = np.random.default_rng(0), {}
    for number in range(count):
        probabilities = rng.dirichlet(np.full(CLASSES, 0.3), ROWS)
        labels = rng.multinomial(1, probabilities).argmax(axis=1)
        sites[f"site {number:04}"] = probabilities, labels
    return sites


def secure_rounds() -> list[float]:
    """Time DP-FedAvg's rounds: the query, a durable charge, exact noise, masks, and the update."""
    ends: list[float] = []
    simulate(
        sites_of(SITES),
        method="dp-fedavg",
        rounds=ROUNDS + WARM_UP,
        runtime="grpc",
        progress=lambda *_: ends.append(time.perf_counter()),
    )
    return np.diff(ends)[-ROUNDS:].tolist()


def empty_rounds() -> list[float]:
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
        return np.diff(np.load(times))[-ROUNDS:].tolist()


def _flower_server(address: str, tls: Issued, listening, times: Path) -> None:
    from flwr.common import Parameters
    from flwr.server import ServerConfig, start_server
    from flwr.server.strategy import FedAvg

    logging.disable()
    ends = []

    def note(*_: object) -> None:
        listening.set()
        ends.append(time.perf_counter())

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
    np.save(times, ends)


def _flower_client(address: str, tls: Issued, listening) -> None:
    from flwr.client import NumPyClient, start_client

    class Idle(NumPyClient):
        def fit(self, parameters, config):
            return [], 1, {}

    logging.disable()
    listening.wait()
    start_client(server_address=address, client=Idle().to_client(), root_certificates=tls.authority)


def main() -> None:
    targets, empty, secure = Targets(), [], []
    for _ in range(TURNS):
        empty.append(empty_rounds())
        secure.append(secure_rounds())
    for typical in (statistics.median, statistics.mean):
        name, base, ours = typical.__name__, min(map(typical, empty)), min(map(typical, secure))
        print(f"The {name} round: empty {1e3 * base:.1f} ms, secure {1e3 * ours:.1f} ms")
        targets.at_most(f"secure round / empty Flower round, {name}", ours / base, 3)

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
