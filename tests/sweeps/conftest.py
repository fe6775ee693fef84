import csv

import numpy as np
import pytest

from fedcp.simulations.sweeps import page as sweep_report


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a small sweep does."""
    monkeypatch.setattr(sweep_report, "against_epsilon", lambda *_: b"")


@pytest.fixture(scope="session")
def rows_of():
    def read(path):
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def table(tmp_path):
    """Return a writer of small files, with 120 rows for each of three sites."""

    def write(kind="classes", names=("north", "south", "west"), seed=0):
        rng, sites = np.random.default_rng(seed), np.repeat(names, 120)
        if kind == "classes":
            p = rng.dirichlet([0.5] * 3, len(sites))
            labels = np.array(["x", "y", "z"])[rng.multinomial(1, p).argmax(axis=1)]
            columns = {"label": labels, "p_x": p[:, 0], "p_y": p[:, 1], "p_z": p[:, 2]}
        else:
            x, noise = rng.normal(size=(2, len(sites)))
            columns = {"target": 3 * x + noise, "x": x, "kind": rng.choice(["u", "v"], len(x))}
            if kind == "regression":
                columns |= {"prediction": 3 * x, "lower": 3 * x - 1, "upper": 3 * x + 1}
        path = tmp_path / f"{kind}.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [["site", *columns], *zip(sites, *columns.values(), strict=True)]
            )
        return path

    return write
