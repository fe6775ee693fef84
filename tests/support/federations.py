"""A small trial federation to test with, and independent checks of what it did."""

import itertools
import json
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from fedcp.client.site.sqlite_ledger import SqliteLedger
from fedcp.common.config_values import write_config
from fedcp.common.configs import read_toml

from .cli import run
from .parties import PATIENCE, Party, note_releases, reserved_port, skip_page

CLASSES = ("x", "y", "z")


def site_rows(name):
    """Return a site's probabilities and labels. Each site has its own size."""
    rng = np.random.default_rng(ord(name[0]))
    probabilities = rng.dirichlet(np.ones(3), 1500 + 37 * (ord(name[0]) % 32))
    return probabilities, rng.multinomial(1, probabilities).argmax(axis=1)


def write_rows(path, names):
    lines = [
        ",".join([name, CLASSES[label], *map(repr, row)])
        for name in names
        for row, label in zip(*(part.tolist() for part in site_rows(name)), strict=True)
    ]
    path.write_text("\n".join(["site,label,p_x,p_y,p_z", *lines]))
    return path


def exact_table(names, edges):
    """Count the named sites' rows, by label and by bin of the score."""
    table = np.zeros((3, len(edges) + 1), dtype=np.int64)
    for probabilities, labels in map(site_rows, names):
        scores = 1 - probabilities[np.arange(len(labels)), labels]
        np.add.at(table, (labels, np.searchsorted(edges, scores)), 1)
    return table


def edit(path, **changes):
    """Change a config's settings. A table is merged with the one that is there."""
    content = read_toml(path)
    for key, value in changes.items():
        content[key] = content.get(key, {}) | value if isinstance(value, dict) else value
    write_config(path, content, comment="")


class Lab:
    """A folder, a port, and the processes that a test starts. Leaving it kills them."""

    def __init__(self, folder):
        self.folder, self._port = folder, reserved_port()
        self.address = f"127.0.0.1:{self._port.getsockname()[1]}"
        self.server_config = folder / "server" / "server.toml"
        self._parties, self._numbers = [], itertools.count()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for party in self._parties:
            party.kill()
        self._port.close()

    def init(self, names, *flags, **server_settings):
        """Write a federation that calibrates in two secure rounds, at ε = 1."""
        rows = write_rows(self.folder / "rows.csv", names)
        where = "--out", self.folder, "--address", self.address
        made = run("init", rows, *where, "--method", "histogram", *flags)
        assert made.returncode == 0, made.stderr
        patient = {"wait": PATIENCE, "round_timeout": PATIENCE, "rejoin_wait": 0}
        edit(self.server_config, **patient | server_settings)

    def home(self, name):
        return self.folder / "sites" / name

    def start(self, *arguments, faults=()):
        self._parties.append(Party(self.folder / f"{next(self._numbers)}.log", arguments, faults))
        return self._parties[-1]

    def server(self, *flags, faults=(), page=False):
        faults = [*faults] if page else [*faults, skip_page]
        return self.start("server", self.server_config, *flags, faults=faults)

    def site(self, name, *flags, faults=()):
        noting = partial(note_releases, self.home(name) / "released")
        config = self.home(name) / "site.toml"
        return self.start("site", config, "--wait", PATIENCE, *flags, faults=[noting, *faults])

    def report(self):
        return json.loads((self.folder / "server" / "results" / "report.json").read_text())

    def ledger(self, name):
        return json.loads(run("ledger", self.home(name), "--json").stdout)

    def charges(self, name):
        with closing(SqliteLedger(self.home(name) / "state" / "ledger.sqlite")) as ledger:
            return [[entry.run, entry.event.rho] for entry in ledger.entries()]

    def released(self, name):
        return [[run, rho] for run, rho, _ in self._noted(name)]

    def _noted(self, name):
        path = self.home(name) / "released"
        return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []

    def check_calibration(self, names):
        """The table is the sum over exactly these sites, and every ledger holds what left."""
        report = self.report()
        table = report["table"]
        assert report["participants"] == table["sites"] == list(names)
        error = table["counts"] - exact_table(names, table["edges"])
        assert 0 < np.abs(error).max() < 7 * table["sigma"]
        assert abs(error.sum()) < 7 * table["sigma"] * np.sqrt(error.size) < 1500  # a site's rows
        for name, claimed in report["privacy"].items():
            charges = self.charges(name)
            first_answers = dict.fromkeys(map(tuple, self._noted(name)))  # the rest are replays
            left = [[run, rho] for run, rho, _ in first_answers]
            assert all(charges.count(r) >= left.count(r) for r in left)
            paid = [r["epsilon"] for r in self.ledger(name)["runs"] if r["run"] == report["run"]]
            assert claimed["epsilon"] >= sum(paid) * (1 - 1e-9)
            if name in names:
                saved = json.loads((self.home(name) / "results" / "calibration.json").read_text())
                assert saved["privacy"]["epsilon"] == pytest.approx(claimed["epsilon"])
                assert 0.7 < saved["threshold"] < 0.95
        return report
