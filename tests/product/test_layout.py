"""The front door, what a real party loads, and a job that is added from outside."""

import inspect
import json
import os
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest

import fedcp
from support.cli import run

TESTS = Path(__file__).parents[1]
PUBLIC = ["", ".simulations", ".simulations.demo", ".client.calibration", ".client.training"]

CENSUS = """
import json, sys, types
import numpy as np
from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.common.conformal.task import Task
from fedcp.simulations.running import run_job
from fedcp.simulations.runtimes.folders import TrialSite
from support.toy_job import CensusJob

task, sizes = Task(classes=("x", "y")), {"a": 1000, "b": 3000, "c": 6000}
offer = {"census": {"data": "rows.csv", "task": {"classes": ["x", "y"]}}}
plan = types.SimpleNamespace(
    job=CensusJob(task=task, settings={"epsilon": 2}),
    datasets=lambda rng: {
        site: ScoreDataset.from_outputs(task, np.full((n, 2), 0.5), ["x"] * n)
        for site, n in sizes.items()
    },
    trial_sites=lambda: {
        site: TrialSite(offer, {"rows.csv": b"label,p_x,p_y\\n" + b"x,0.5,0.5\\n" * n})
        for site, n in sizes.items()
    },
)
found = [run_job(plan, runtime=runtime)[0] for runtime in ("inprocess", "grpc")]
print(json.dumps([[vars(result) for result in sites.values()] for sites in found]))
"""

PARTY = """
import sys
from fedcp.cli import main
try:
    main(sys.argv[1:])
finally:
    print("loaded:", [name for name in sys.modules if name.startswith("fedcp.simulations")])
"""


def python(code, *arguments):
    environment = os.environ | {"PYTHONPATH": str(TESTS)}
    command = [sys.executable, "-P", "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def test_importing_the_package_loads_no_dependency():
    code = "import sys; known = set(sys.modules); import fedcp; print(*set(sys.modules) - known)"
    loaded = {name.partition(".")[0] for name in python(code).communicate()[0].split()}
    assert loaded - sys.stdlib_module_names == {"fedcp"}


def test_each_name_of_the_front_door_is_the_one_that_type_checkers_see():
    source = inspect.getsource(fedcp).partition("if TYPE_CHECKING:")[2].partition("__version__")[0]
    seen = {"__package__": "fedcp"}
    exec("if True:" + source, seen)
    assert seen.keys() - {"__package__", "__builtins__"} == set(fedcp.__all__) - {"__version__"}
    assert all(getattr(fedcp, name) is seen[name] for name in fedcp.__all__ if name in seen)
    assert fedcp.__version__ == version("fedcp")
    with pytest.raises(AttributeError, match="simulte"):
        fedcp.simulte  # noqa: B018


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_function_documents_each_parameter(module):
    home = import_module(f"fedcp{module}")
    for name in home.__all__:
        if inspect.isfunction(function := getattr(home, name)):
            text = inspect.getdoc(function).partition("Parameters\n----------")[2]
            named = " ".join(line.split(" : ")[0] for line in text.splitlines() if line[:1] != " ")
            missing = set(inspect.signature(function).parameters) - set(
                named.replace(",", " ").replace("*", " ").split()
            )
            assert not missing, name


def test_load_opens_every_kind_of_saved_file(fixtures):
    for name, kind in (
        ("calibration-v1.json", "Calibration"),
        ("trained-calibration-v1.json", "TrainedCalibration"),
        ("model-v1.json", "TrainedModel"),
        ("local-v1/stable.json", "LocalCalibrator"),
        ("online-aci-v1.json", "AdaptiveConformal"),
    ):
        opened = fedcp.load(fixtures / name)
        assert type(opened).__name__ == kind
        assert len(repr(opened)) < 300
    with pytest.raises(fedcp.InputError, match="is a report"):
        fedcp.load(fixtures / "survey-report-v1.json")


def test_a_job_from_outside_runs_in_process_and_over_grpc():
    for sites in json.loads(python(CENSUS).communicate()[0]):
        assert [site["share"] for site in sites] == pytest.approx([0.1, 0.3, 0.6], rel=0.01)
        assert [site["privacy"]["epsilon"] for site in sites] == pytest.approx([2] * 3, rel=1e-3)


def test_a_real_server_and_site_load_nothing_from_simulations(tmp_path):
    from support.federations import write_rows
    from support.parties import reserved_port

    with reserved_port() as held:
        address = f"127.0.0.1:{held.getsockname()[1]}"
        flags = (
            "--out",
            tmp_path,
            "--address",
            address,
            "--listen",
            address,
            "--method",
            "histogram",
        )
        assert run("init", write_rows(tmp_path / "rows.csv", "a"), *flags).returncode == 0
        parties = [
            python(PARTY, "server", tmp_path / "server"),
            python(PARTY, "site", tmp_path / "sites" / "a"),
        ]
        for party in parties:
            assert party.communicate()[0].endswith("loaded: []\n")
            assert party.returncode == 0
