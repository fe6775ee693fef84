"""The runtimes of real processes: they agree with direct calls, and leave nothing behind."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from fedcp.common.errors import InputError
from fedcp.simulations import SiteData, simulate
from fedcp.simulations.runtimes import processes
from fedcp.simulations.runtimes.superlink import run_on_superlink
from support.cli import FEDCP, run
from support.federations import site_rows, write_rows
from support.parties import PATIENCE

NO_TORCH = """
import sys

class Absent:
    def find_spec(name, *_):
        if name in ("torch", "opacus"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent)
"""
BRISK_POLLS = """
import time

sleep = time.sleep
time.sleep = lambda seconds: sleep(0.3 if seconds == 3 else seconds)  # Flower polls every 3 s
"""


def assert_same(sites, runtime, **choices):
    direct = simulate(sites, epsilon=math.inf, **choices)
    real = simulate(sites, epsilon=math.inf, runtime=runtime, **choices)
    assert real.report["runtime"] == runtime and real.report["delivered"] == sorted(sites)
    assert real.report["rounds"] == direct.report["rounds"]
    for name in sites:
        assert math.isfinite(direct.sites[name].threshold)
        assert real.sites[name].table.tolist() == direct.sites[name].table.tolist()


def test_grpc_gives_the_same_thresholds_as_direct_calls():
    rng, sites = np.random.default_rng(0), {}
    for name in ("north", "St Mary's", "../Zürich"):
        predictions = rng.normal(size=600)
        persons = np.array([f"p{number}" for number in rng.integers(200, size=600)], dtype=object)
        sites[name] = SiteData(predictions, predictions + rng.normal(size=600), persons)
    assert_same(sites, "grpc", score="absolute", method="dp-fedavg", rows_per_person=2, finish=True)


def test_an_adapted_regression_between_processes_equals_direct_calls():
    rng, sites = np.random.default_rng(0), {}
    for name in "abc":
        predictions = rng.uniform(1, 10, 300)
        sites[name] = predictions, predictions * rng.lognormal(0, 0.5, 300)
    how = {"adapt": True, "method": "dp-fedavg", "rounds": 4, "bounds": (0, math.inf)}
    assert_same(sites, "grpc", score="absolute", **how)


def test_superlink_gives_the_same_thresholds_and_pages_and_is_seen_to_fail(tmp_path, monkeypatch):
    """Two sites and one round, since each message starts a process."""
    (tmp_path / "sitecustomize.py").write_text(BRISK_POLLS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def then_fail(children, trial):
        report = run_on_superlink(children, trial)
        assert "</html>" in (trial.server.parent / "results" / "report.html").read_text("utf-8")
        monkeypatch.setenv("FLWR_HOME", str(children.folder / "flower"))
        monkeypatch.setenv("no_proxy", "*")
        failed = run("server", trial.server, "--superlink", "trial", "--wait", 0)
        assert failed.returncode == 1  # although the first run's report is still there
        assert "Waiting up to 0 s" in failed.stderr and "No budget was spent" in failed.stderr
        return report

    monkeypatch.setattr(processes, "run_on_superlink", then_fail)
    assert_same({name: site_rows(name) for name in "ab"}, "superlink", method="histogram", rounds=1)


@pytest.mark.parametrize(("runtime", "count"), [("grpc", 201), ("superlink", 21)])
def test_too_many_sites_for_one_machine_are_refused(runtime, count):
    sites = dict.fromkeys(map(str, range(count)), ([[0.5, 0.5]], [0]))
    with pytest.raises(InputError, match=f"at most {count - 1} sites"):
        simulate(sites, runtime=runtime)


def processes_in(folder):
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            found += [link] * link.readlink().is_relative_to(folder)
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the processes through /proc")
def test_ctrl_c_stops_every_process_and_removes_the_keys_with_no_torch_installed(tmp_path):
    scratch, rows = tmp_path / "scratch", write_rows(tmp_path / "rows.csv", "abc")
    scratch.mkdir()
    (tmp_path / "sitecustomize.py").write_text(NO_TORCH)
    endless = "--method", "dp-fedavg", "--rounds", "10000", "--runtime", "grpc"
    with subprocess.Popen(
        [*FEDCP, "simulate", rows, *endless, "--out", tmp_path / "out"],
        env=os.environ | {"TMPDIR": str(scratch), "PYTHONPATH": str(tmp_path)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            deadline = time.monotonic() + PATIENCE
            while not any(f.stat().st_size > 10**5 for f in scratch.glob("*/*/*/*/ledger.sqlite")):
                assert command.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            assert len(processes_in(scratch)) == 4  # the sites and their launcher
            command.send_signal(signal.SIGINT)
            said = command.communicate(timeout=PATIENCE)[1]
        finally:
            command.kill()
    assert command.returncode == 130 and b"Traceback" not in said
    while processes_in(scratch):  # a killed process takes a moment to go
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert list(scratch.iterdir()) == [] and not (tmp_path / "out").exists()
