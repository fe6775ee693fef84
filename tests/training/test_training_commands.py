"""`fedcp train`, its files, and using them."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fedcp.client.jobs.train.rows import FeatureRows
from fedcp.client.training import TrainedCalibration, TrainedModel, predict_probabilities
from fedcp.common.errors import InputError
from fedcp.common.tables import ReadOptions, read_table
from fedcp.simulations.training import plan_training
from support.cli import run
from support.training import draw_sites

MARKUP = "<script>alert(1)</script>"
QUICK = ("--epsilon", 3, "--training-rounds", 8, "--seed", 0)


def write_sites(path, rows, seed):
    frame = pd.concat(draw_sites(rows, seed), names=["site"]).reset_index("site")
    frame.replace({"north": MARKUP, "red": "<b>red"}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("train")
    rows, held = write_sites(folder / "rows.csv", 1000, 0), write_sites(folder / "held.csv", 500, 1)
    done = run("train", rows, "--held-out", held, "--model", "mlp", *QUICK, "--out", folder)
    assert done.returncode == 0, done.stderr
    assert "not private" in done.stdout and "not covered by ε" in done.stdout
    return folder


def test_predict_and_evaluate_take_feature_files(folder, tmp_path):
    saved, held = folder / "sites" / "east.json", pd.read_csv(folder / "held.csv")
    held = held[held["site"] == "east"]
    held[["y", "colour", "x"]].rename(columns=str.upper).to_csv(tmp_path / "new.csv", sep=";")
    sets = pd.read_csv(io.StringIO(run("predict", saved, tmp_path / "new.csv").stdout))
    covered = np.mean([sets[f"in_{label}"][row] for row, label in enumerate(held["label"])])
    measured = json.loads(
        run("evaluate", saved, folder / "held.csv", "--site", "east", "--json").stdout
    )
    reported = json.loads((folder / "report.json").read_text())["held_out"]["auto"]["east"]
    assert covered == measured["coverage"] == reported["coverage"] == pytest.approx(0.9, abs=0.06)
    model = TrainedModel.load(folder / "model.json")
    guesses = np.array(model.classes)[model.predict_proba(held).argmax(axis=1)]
    assert measured["accuracy"] == np.mean(guesses == held["label"]) > 0.6
    assert model.simulated_noise
    wider = run("evaluate", saved, folder / "held.csv", "--site", "east", "--alpha", 0.02, "--json")
    assert json.loads(wider.stdout)["mean_size"] > measured["mean_size"]


def test_the_report_keeps_users_text_as_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "&lt;b&gt;red" in page
    assert "<script" not in page and "<b>red" not in page


@pytest.mark.parametrize(
    ("text", "status", "cause"),
    [
        ("x,colour\n1000,blue\n", 1, "no column 'y'"),
        ("x,y,colour\n1000,0,blue\n1000,oops,blue\n", 1, "row 3, column 'y'"),
        ("x,y,colour\n1000,,green\n", 0, "'green' is not one of its categories"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_faults_in_a_feature_file_are_named(text, status, cause, folder, tmp_path):
    (tmp_path / "new.csv").write_text(text)
    done = run("predict", folder / "sites" / "east.json", tmp_path / "new.csv")
    assert done.returncode == status
    assert cause in done.stderr


def test_declared_settings_people_and_an_owners_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in draw_sites(900).items():
        frame.assign(patient=np.arange(900) // 3).to_csv(f"{name}.csv", index=False)
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "def build(i, o):\n"
        "    return nn.Sequential(nn.Linear(i, 8), nn.ReLU(), nn.Dropout(0.1), nn.Linear(8, o))\n"
    )
    declared = (
        "--classes a,b,c --range x=700,1300 --range y=-0.05,0.05 --categories colour=red,blue"
    )
    people, module = "--person-column patient --rows-per-person 2", ("--module", "net.py:build")
    files = f"north.csv east.csv south.csv {declared} {people} --out out".split()
    done = run("train", *files, *module, *QUICK)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["taken_from_rows"] == []
    north = report["sites"]["north"]
    assert north["rows"] + north["training_rows"] == 600 and 100 < north["rows"] < 200
    assert "net.py" not in (tmp_path / "out" / "sites" / "north.json").read_text()
    use = "evaluate", "out/sites/north.json", "north.csv", "--json"
    assert "--module" in run(*use).stderr
    assert json.loads(run(*use, *module).stdout)["accuracy"] > 0.8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--range", "x=1"], "NAME=LOW,HIGH"),
        (["--score", "absolute"], "regression"),
        (["--score-range", "0,1"], "for regression"),
        (["--label-column", "kind"], "--label-column"),
        (["--module", "absent.py:build"], "cannot build the module"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(flags, cause, folder, tmp_path):
    done = run("train", folder / "rows.csv", *flags, "--out", tmp_path / "out")
    assert done.returncode == 1
    assert cause in done.stderr
    assert not (tmp_path / "out").exists()


def test_without_torch_train_says_what_to_install_and_predict_works(folder, fixtures, tmp_path):
    script = """
import sys

class NoTorch:
    def find_spec(self, name, *_):
        if name in ("torch", "opacus"):
            raise ModuleNotFoundError(f"No module named {name!r}")

sys.meta_path.insert(0, NoTorch())
import fedcp
from fedcp.cli import main

try:
    main(["predict", "sites/east.json", "held.csv", "--site", "east"])
except SystemExit as stop:
    assert not stop.code
assert fedcp.load(sys.argv[2]).predict_set({"x": [875], "y": [0], "colour": ["red"]})[0, 0]
main(["train", "rows.csv", "--out", sys.argv[1]])
"""
    adapted = fixtures / "trained-calibration-v2.json"
    command = [sys.executable, "-c", script, tmp_path, adapted]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert len(done.stdout.splitlines()) == 501
    assert done.returncode == 1
    assert 'pip install ".[torch]"' in done.stderr and "Traceback" not in done.stderr


def test_a_site_process_is_given_exactly_its_rows(tmp_path):
    """The features have the names that the label and site columns usually have."""
    sites = {
        name: frame.rename(columns={"label": "kind", "x": "Label", "colour": "site"})
        for name, frame in draw_sites(40).items()
    }
    roles = {"label_column": "kind", "site_column": "ward", "person_column": "who"}
    planned = plan_training({n: f.assign(who=range(40)) for n, f in sites.items()}, **roles)
    site = planned.trial_sites()["east"]
    offer = site.offers["train"]
    (tmp_path / "rows").write_bytes(site.files[offer["data"]])
    reading, given = ReadOptions(**offer["reading"]), planned.rows["east"]
    read = FeatureRows.from_table(read_table(tmp_path / "rows"), planned.plan.problem, reading)
    for field in ("raw", "labels", "persons", "person_names"):
        np.testing.assert_array_equal(getattr(read, field), getattr(given, field))


def test_version_1_files_open_and_mean_what_the_docs_say(fixtures):
    """The expected values come from the file's numbers, by way of a plain torch network."""
    saved = json.loads((fixtures / "model-v1.json").read_text())["model"]
    network = nn.Sequential(nn.Linear(4, 2), nn.Tanh(), nn.Linear(2, 3))
    nn.utils.vector_to_parameters(torch.tensor(saved["weights"]), network.parameters())
    numbers = (np.array([-0.5, 1]) - saved["scaling"]["means"]) / saved["scaling"]["deviations"]
    inputs = torch.tensor([[*numbers, 0, 1], [0, 0, 0, 0]], dtype=torch.float32)
    expected = network(inputs).softmax(dim=1).detach().numpy()

    table = {"x": [850, None], "y": [9.0, None], "colour": ["red", None]}
    trained = TrainedCalibration.load(fixtures / "trained-calibration-v1.json")
    for model in (TrainedModel.load(fixtures / "model-v1.json"), trained.model):
        np.testing.assert_allclose(model.predict_proba(table), expected, atol=1e-5)
    assert (trained.predict_set(table) == (1 - expected <= trained.calibration.threshold)).all()


def test_a_damaged_model_file_is_named(fixtures, tmp_path):
    saved = json.loads((fixtures / "trained-calibration-v1.json").read_text())
    saved["model"]["weights"].pop()
    (tmp_path / "site.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged: the number of weights"):
        TrainedCalibration.load(tmp_path / "site.json")


@pytest.mark.parametrize("outputs", [1, 4])
def test_probabilities_come_from_any_classifier_and_loader(outputs):
    torch.manual_seed(0)
    images, labels = torch.randn(10, 2, 3), torch.arange(10) % 2
    model = nn.Sequential(nn.Flatten(), nn.Dropout(0.5), nn.Linear(6, outputs))
    logits = model[2](images.flatten(1)).detach()
    expected = (torch.hstack([0 * logits, logits]) if outputs == 1 else logits).softmax(dim=1)
    found, truth = predict_probabilities(model, DataLoader(TensorDataset(images, labels), 3))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert truth.tolist() == labels.tolist()
    assert model.training
    assert predict_probabilities(model, DataLoader(images, 4))[1] is None
    with pytest.raises(InputError, match="probabilit"):
        predict_probabilities(model, DataLoader(images, 4), logits=False)
    with pytest.raises(InputError, match="no rows"):
        predict_probabilities(model, [])
