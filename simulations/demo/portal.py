"""The shipped Portal data, and a model fitted on rows that no site uses afterwards."""

import gzip
import io
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import as_file, files
from pathlib import Path

import numpy as np

from ...common.files.atomic import PathLike, write_atomically
from ...common.tables import Table, read_table, write_csv
from ...common.validation import Floats, check_count

__all__ = ["CREDIT", "DemoSites", "demo_sites", "write_demo_data"]

CREDIT = "Data: Portal Project (Ernest, Brown, Valone, White and the field crews), CC0."
_DATA = files(__package__) / "portal_rodents.csv.gz"
_TRAINING_ROWS = 3000
_CALIBRATION_SHARE = 0.25  # of the other rows; the rest are held out

_Rows = dict[str, tuple[Floats, np.ndarray]]


@dataclass(frozen=True)
class DemoSites:
    """Each site's (probabilities, species), in two disjoint parts."""

    classes: tuple[str, ...]
    calibration: _Rows
    held_out: _Rows


def demo_sites(seed: int = 0) -> DemoSites:
    """Fit the shared model, and split each site's other rows. `seed` picks the split."""
    from sklearn.linear_model import LogisticRegression

    with as_file(_DATA) as path:
        table = read_table(path)
    (labels, classes), (sites, names) = table.categories("label"), table.categories("site")
    order = np.random.default_rng(check_count(seed, "seed", least=0)).permutation(len(table))
    training, rest = order[:_TRAINING_ROWS], order[_TRAINING_ROWS:]
    features = _features(table)
    features = (features - features[training].mean(axis=0)) / features[training].std(axis=0)
    model = LogisticRegression(max_iter=1000).fit(features[training], labels[training])
    probabilities = np.zeros((len(table), len(classes)))
    probabilities[:, model.classes_] = model.predict_proba(features)
    species = np.array(classes)[labels]

    def by_site(rows: np.ndarray) -> _Rows:
        shares = {name: rows[sites[rows] == code] for code, name in enumerate(names)}
        return {name: (probabilities[own], species[own]) for name, own in shares.items()}

    cut = int(_CALIBRATION_SHARE * len(rest))
    return DemoSites(tuple(classes), by_site(rest[:cut]), by_site(rest[cut:]))


def _features(table: Table) -> Floats:
    sex, kinds = table.categories("sex")
    season = 2 * np.pi * table.numbers("month") / 12
    sizes = np.log([table.numbers("weight"), table.numbers("hindfoot_length")])
    return np.column_stack([*sizes, sex == kinds.index("M"), np.sin(season), np.cos(season)])


def write_demo_data(folder: PathLike, sites: DemoSites | None = None) -> None:
    """Write calibration.csv and held-out.csv (the model's outputs), and features.csv."""
    sites = sites or demo_sites()
    write_atomically(Path(folder) / "calibration.csv", _csv(sites.calibration, sites.classes))
    write_atomically(Path(folder) / "held-out.csv", _csv(sites.held_out, sites.classes))
    write_atomically(Path(folder) / "features.csv", gzip.decompress(_DATA.read_bytes()))


def _csv(sites: Mapping[str, tuple[Floats, np.ndarray]], classes: tuple[str, ...]) -> str:
    text = io.StringIO()
    write_csv(
        text,
        ["site", "label", *(f"p_{name}" for name in classes)],
        (
            [name, label, *row]
            for name, (probabilities, labels) in sites.items()
            for label, row in zip(labels.tolist(), probabilities.round(8).tolist(), strict=True)
        ),
    )
    return text.getvalue()
