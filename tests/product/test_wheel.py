import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = ("api", "common", "server", "client", "simulations", "cli")

# Runs the demo from the unpacked wheel alone, with no torch and no network.
DEMO = """
import sys

sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in getattr(f, "__module__", "")]


class NoTorch:
    def find_spec(name, *_):
        if name in ("torch", "opacus"):
            raise ModuleNotFoundError(name)


def offline(event, arguments):
    assert event not in ("socket.connect", "socket.getaddrinfo"), arguments


sys.meta_path.insert(0, NoTorch)
sys.addaudithook(offline)
import fedcp.cli

print(fedcp.cli.__file__)
fedcp.cli.main(["demo"])
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=copy, check=True, capture_output=True)
    with zipfile.ZipFile(next((copy / "dist").iterdir())) as archive:
        yield archive


def test_the_wheel_holds_every_source_and_data_file(wheel):
    expected = {
        f"fedcp/{path.relative_to(ROOT).as_posix()}".replace("/api/", "/")
        for name in FOLDERS
        for path in (ROOT / name).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_runs_the_demo_offline_and_without_torch(wheel, tmp_path):
    wheel.extractall(tmp_path / "installed")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    done = subprocess.run(
        [sys.executable, "-c", DEMO], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(tmp_path))
    assert "Portal Project" in (tmp_path / "fedcp-demo" / "report.html").read_text(encoding="utf-8")
