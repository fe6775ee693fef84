"""The reader and the writer, as `simulate`, `predict` and `evaluate` use them."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

from fedcp.simulations import simulate
from support.cli import run

SITES = ["../Zürich", "=1+1\x1b[2J", "NA"]
CLASSES = ["007", "=A1", "NA"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    shares = rng.multinomial(100, [1 / 3] * 3, 300) / 100
    table = pd.DataFrame(shares, columns=[f"p_{name}" for name in CLASSES])
    return table.assign(site=SITES * 100, label=rng.choice(CLASSES, 300))


def test_spreadsheet_export_gives_the_result_of_the_arrays(rows, save, tmp_path):
    text = rows.iloc[:, ::-1].to_csv(sep=";", decimal=",", lineterminator="\r\n")
    file, out = save(f"Export\r\n\r\n{text}".encode("utf-16")), tmp_path / "out"
    done = run("simulate", file, "--epsilon", 8, "--seed", 0, "--out", out)
    assert done.returncode == 0, done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    assert len(list((out / "sites").glob("*.json"))) == len(list(tmp_path.rglob("*.json"))) - 1 == 3

    shares = rows.iloc[:, :3].to_numpy()
    sites = {name: (shares[rows.site == name], rows.label[rows.site == name]) for name in SITES}
    sets = simulate(sites, classes=CLASSES, epsilon=8, seed=0).sites["NA"].predict_set(shares)
    header, *lines = csv.reader(io.StringIO(run("predict", out / "sites/NA.json", file).stdout))
    assert header == ["set", "size", "in_007", "in_=A1", "in_NA"]
    assert [[cell == "1" for cell in line[2:]] for line in lines] == sets.tolist()
    assert {line[0][:4] for line in lines if line[2:4] == ["0", "1"]} == {"'=A1"}

    metrics = json.loads(run("evaluate", out / "sites/NA.json", file, "--json").stdout)
    covered = sets[np.arange(300), [CLASSES.index(label) for label in rows.label]]
    assert metrics["coverage"] == pytest.approx(covered.mean())


def test_bad_cell_is_one_line_on_standard_error(rows, save, tmp_path):
    file = save(rows.to_csv(index=False) + "0.5,0.5,0,NA,7\n")
    done = run("simulate", file, "--epsilon", 1, "--out", tmp_path / "out")
    assert (done.returncode, done.stdout) == (1, "")
    assert f"error: {file}, row 302, column 'label': the label '7' is not" in done.stderr
    assert not (tmp_path / "out").exists()
