"""An interrupted sweep resumes with nothing lost, repeated or mixed."""

import json
import shutil
import subprocess
import time
from concurrent.futures.process import BrokenProcessPool

import pytest

from fedcp.common.errors import FedcpError, FedcpWarning, InputError
from fedcp.simulations.sweeps import checkpoint, scheduling, sweep
from support.cli import FEDCP, run

pytestmark = pytest.mark.usefixtures("no_figures")

SMALL = {"sites": 3, "rows": 30, "held_out_rows": 20, "method": "local,pooled", "epsilon": 1}


@pytest.fixture
def counted(monkeypatch):
    """The repeat of each run that is done from now on."""
    done, run_cells = [], scheduling.run_cells

    def counting(source, grid, cells, seed, repeat):
        done.extend([repeat] * len(cells))
        return run_cells(source, grid, cells, seed, repeat)

    monkeypatch.setattr(scheduling, "run_cells", counting)
    return done


def results(folder):
    return (folder / "results.csv").read_bytes()


def test_a_killed_sweep_with_no_seed_resumes_to_the_same_results(tmp_path, counted):
    out, lines = tmp_path / "killed", tmp_path / "killed/state/runs.jsonl"
    flags = ["sweep", *(f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items())]
    with subprocess.Popen([*FEDCP, *flags, "--repeats=1000000", f"--out={out}"]) as process:
        try:
            deadline = time.monotonic() + 180
            while not (lines.exists() and lines.read_bytes().count(b"\n") >= 4):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            assert "another sweep is writing" in run(*flags, "--out", out, "--restart").stderr
        finally:
            process.kill()
    finished = lines.read_bytes().count(b"\n")
    repeats = finished // 2 + 3
    assert run(*flags, "--repeats", repeats, "--out", out).returncode == 0
    assert len(counted) == 2 * repeats - finished

    seed = json.loads((out / "state/sweep.json").read_text())["seed"]
    sweep(out=tmp_path / "whole", seed=seed, repeats=repeats, **SMALL)
    assert results(out) == results(tmp_path / "whole")


@pytest.mark.parametrize(
    ("damage", "redone"),
    [
        (lambda text: text, 0),
        (lambda text: text[:-1], 1),
        (lambda text: text[:-40], 1),
        (lambda text: text + b"\0" * 99, 0),
        (lambda text: text.replace(b"site-2", b"site-9", 1), 6),
        (lambda text: text + text.splitlines(keepends=True)[-1], 0),
        (lambda text: b"", 6),
    ],
    ids=["whole", "no newline", "torn", "zeros", "edited", "a line twice", "empty"],
)
def test_only_damaged_records_and_later_ones_are_redone(tmp_path, counted, damage, redone):
    sweep(out=tmp_path, repeats=3, **SMALL)
    before, lines = results(tmp_path), tmp_path / "state/runs.jsonl"
    whole = lines.read_bytes()
    lines.write_bytes(damage(whole))
    sweep(out=tmp_path, repeats=3, **SMALL)
    assert (len(counted), results(tmp_path), lines.read_bytes()) == (6 + redone, before, whole)


@pytest.mark.parametrize(
    ("stop", "status", "advice"),
    [(KeyboardInterrupt, 130, "To resume"), (BrokenProcessPool, 1, "0 of 120 runs are saved")],
)
def test_an_interrupt_or_a_dead_worker_says_how_to_resume(
    tmp_path, monkeypatch, stop, status, advice
):
    def stopped(*_):
        raise stop

    monkeypatch.setattr(scheduling, "run_cells", stopped)
    done = run("sweep", "--sites", 3, "--out", tmp_path)
    assert (done.returncode, advice in done.stderr) == (status, True)


def test_repeats_can_be_added_or_left_out_and_progress_counts_the_old_ones(tmp_path, counted):
    sweep(out=tmp_path, repeats=2, **SMALL)
    before, steps = results(tmp_path), []
    sweep(out=tmp_path, repeats=3, progress=lambda *step: steps.append(step), **SMALL)
    assert results(tmp_path).startswith(before)
    sweep(out=tmp_path, repeats=2, **SMALL | {"method": "pooled, local"})
    assert (counted, steps, results(tmp_path)) == ([0, 0, 1, 1, 2, 2], [(4, 6), (6, 6)], before)


@pytest.mark.parametrize("change", [{"epsilon": 2}, {"seed": 1}, {"delta": 1e-5}, {"rows": 31}])
def test_changed_settings_are_refused_until_a_restart(tmp_path, change):
    settings, out = SMALL | {"repeats": 1, "seed": 0}, tmp_path / "out"
    sweep(out=out, **settings)
    before = results(out)
    with pytest.raises(InputError, match=f"differs in: {next(iter(change))}. "):
        sweep(out=out, **settings | change)
    assert results(out) == before
    (out / "error-2.png").touch()
    sweep(out=out, restart=True, **settings | change)
    sweep(out=tmp_path / "new", **settings | change)
    assert results(out) == results(tmp_path / "new")
    assert not (out / "error-2.png").exists()


def test_changed_data_are_refused_and_moved_data_are_not(tmp_path, table):
    settings = {"out": tmp_path / "out", "method": "local", "repeats": 1}
    sweep(table(), **settings)
    sweep(table().rename(tmp_path / "moved.csv"), **settings)
    with pytest.raises(InputError, match="differs in: data"):
        sweep(table(seed=1), **settings)


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FedcpError, match="cannot write"):
        sweep(out=tmp_path / "file", **SMALL)


@pytest.mark.filterwarnings("ignore:fedcp .* began this sweep")
def test_version_1_of_the_state_resumes(tmp_path, fixtures, counted, rows_of):
    shutil.copytree(fixtures / "sweep-state-v1", tmp_path / "state")
    sweep(out=tmp_path, repeats=2, **SMALL | {"method": "auto,local,pooled", "epsilon": "1,inf"})
    assert counted == [1] * 4
    saved = json.loads((fixtures / "sweep-state-v1/runs.jsonl").read_text().splitlines()[2])[1]
    rows = [r for r in rows_of(tmp_path / "results.csv") if r["method"] + r["epsilon"] == "autoinf"]
    assert [float(row["threshold"]) for row in rows[:3]] == saved["sites"]["threshold"]


def test_state_of_another_release_is_noted_and_of_a_newer_format_refused(tmp_path, monkeypatch):
    sweep(out=tmp_path, repeats=1, **SMALL)
    monkeypatch.setattr(checkpoint, "version", lambda _: "99.0")
    with pytest.warns(FedcpWarning, match="began this sweep"):
        sweep(out=tmp_path, repeats=1, **SMALL)
    header = tmp_path / "state/sweep.json"
    header.write_text(header.read_text().replace('"format_version": 2', '"format_version": 3'))
    with pytest.raises(InputError, match="upgrade fedcp"):
        sweep(out=tmp_path, repeats=1, **SMALL)
