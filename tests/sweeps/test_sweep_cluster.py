"""Sweeps on a Dask cluster: a scheduler and two worker processes on loopback."""

import importlib.metadata
import os
import sys

import dask
import joblib
import pytest
from distributed import Client, LocalCluster

from fedcp.common.errors import FedcpError
from fedcp.simulations.sweeps import cluster as clusters
from fedcp.simulations.sweeps import sweep
from support.cli import run
from support.parties import reserved_port

pytestmark = pytest.mark.usefixtures("no_figures")


def local_cluster(workers):
    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    strict = {"dashboard": False, "allowed_failures": 0}
    return LocalCluster(n_workers=workers, threads_per_worker=2, scheduler_kwargs=strict, **ports)


def test_a_cluster_gives_the_results_of_one_process_and_its_faults_are_named(
    tmp_path, table, monkeypatch
):
    rows = table()
    settings = {"method": "auto,weighted", "score": "aps", "epsilon": 2, "seed": 0, "repeats": 12}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        address = cluster.scheduler_address
        done = run("sweep", rows, *flags, "--scheduler", address, "--out", tmp_path / "flag")
        assert done.returncode == 0, done.stderr
        assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        with joblib.parallel_config("dask", client=client, n_jobs=-1):
            sweep(rows, out=tmp_path / "joblib", **settings)

        here, version = os.getpid(), importlib.metadata.version
        monkeypatch.setattr(
            clusters, "version", lambda name: version(name if os.getpid() == here else "absent")
        )
        with pytest.raises(FedcpError, match=r"needs fedcp .* and one has none"):
            sweep(rows, out=tmp_path / "refused", scheduler=address)
        monkeypatch.setattr(clusters, "version", version)

        with pytest.raises(FedcpError, match="lost a worker"), clusters.on_cluster(address) as each:
            list(each(os._exit, 1, iter([()])))

    sweep(rows, out=tmp_path / "alone", **settings)
    found = [(tmp_path / out / "results.csv").read_bytes() for out in ("alone", "flag", "joblib")]
    assert found[0] == found[1] == found[2]


def test_a_scheduler_that_cannot_serve_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    def refusal(*flags):
        done = run("sweep", "--sites", 3, "--out", tmp_path / "out", "--scheduler", *flags)
        assert done.returncode == 1 and not (tmp_path / "out").exists()
        return done.stderr

    with local_cluster(0) as cluster:
        assert "has no worker" in refusal(cluster.scheduler_address)
    with reserved_port() as held, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        closed = f"127.0.0.1:{held.getsockname()[1]}"
        assert "cannot reach a Dask scheduler" in refusal(closed)
    assert "cannot reach a Dask scheduler" in refusal("127.0.0.1:port")
    assert "must be an address" in refusal("")
    assert "not both" in refusal(closed, "--workers", 2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in refusal(closed)
