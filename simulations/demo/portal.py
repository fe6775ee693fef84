"""The shipped Portal data, and a model fitted on rows that no site uses afterwards."""

import gzip
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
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
_PLOT_ROWS = 150

_Rows = dict[str, tuple[Floats, np.ndarray]]


@dataclass(frozen=True, repr=False)
class DemoSites:
    """The demo's sites.

    Attributes
    ----------
    classes : tuple of str
        The species, in the order of the probabilities' columns.
    calibration, held_out : dict
        Each site's (probabilities, species), in two disjoint parts.
    months : dict
        When each site's held-out animals were caught, as "1990-03".
    """

    classes: tuple[str, ...]
    calibration: _Rows
    held_out: _Rows
    months: dict[str, list[str]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"DemoSites(sites={len(self.calibration)}, classes={len(self.classes)})"


def demo_sites(seed: int = 0, *, plots: bool = False) -> DemoSites:
    """Fit the shared model, and split each site's other rows.

    Parameters
    ----------
    seed : int
        Picks the split.
    plots : bool
        Take the 24 plots as sites, each with 150 rows to calibrate on. By default the sites are
        the five treatments of the plots, which calibrate on a quarter of their rows.

    Returns
    -------
    DemoSites

    Examples
    --------
    >>> demo_sites(plots=True)
    DemoSites(sites=24, classes=12)
    """
    from sklearn.linear_model import LogisticRegression

    with as_file(_DATA) as path:
        table = read_table(path)
    labels, classes = table.categories("label")
    sites, names = table.categories("plot" if plots else "site")
    names = [f"plot-{name:0>2}" for name in names] if plots else names
    order = np.random.default_rng(check_count(seed, "seed", least=0)).permutation(len(table))
    training, rest = order[:_TRAINING_ROWS], order[_TRAINING_ROWS:]
    features = _features(table)
    features = (features - features[training].mean(axis=0)) / features[training].std(axis=0)
    model = LogisticRegression(max_iter=1000).fit(features[training], labels[training])
    probabilities = np.zeros((len(table), len(classes)))
    probabilities[:, model.classes_] = model.predict_proba(features)
    species = np.array(classes)[labels]
    dates = np.char.mod("%d-", table.numbers("year")) + np.char.mod("%02d", table.numbers("month"))
    own = {name: rest[sites[rest] == names.index(name)] for name in sorted(names)}
    early = rest[: int(_CALIBRATION_SHARE * len(rest))]
    cuts = {name: _PLOT_ROWS if plots else np.isin(rows, early).sum() for name, rows in own.items()}
    first = {name: rows[: cuts[name]] for name, rows in own.items()}
    later = {name: rows[cuts[name] :] for name, rows in own.items()}
    return DemoSites(
        tuple(classes),
        {name: (probabilities[rows], species[rows]) for name, rows in first.items()},
        {name: (probabilities[rows], species[rows]) for name, rows in later.items()},
        {name: dates[rows].tolist() for name, rows in later.items()},
    )


def _features(table: Table) -> Floats:
    sex, kinds = table.categories("sex")
    season = 2 * np.pi * table.numbers("month") / 12
    sizes = np.log([table.numbers("weight"), table.numbers("hindfoot_length")])
    return np.column_stack([*sizes, sex == kinds.index("M"), np.sin(season), np.cos(season)])


def write_demo_data(folder: PathLike, sites: DemoSites | None = None) -> None:
    """Write calibration.csv and held-out.csv (the model's outputs), and features.csv.

    dated.csv is held-out.csv with each row's month, to monitor.

    Parameters
    ----------
    folder : path-like
    sites : DemoSites, optional
        By default, `demo_sites()`.
    """
    sites = sites or demo_sites()
    write_atomically(Path(folder) / "calibration.csv", _csv(sites.calibration, sites.classes))
    write_atomically(Path(folder) / "held-out.csv", _csv(sites.held_out, sites.classes))
    if sites.months:
        dated = _csv(sites.held_out, sites.classes, date=sites.months)
        write_atomically(Path(folder) / "dated.csv", dated)
    lines = gzip.decompress(_DATA.read_bytes()).splitlines()
    features = (line.rsplit(b",", 2)[0] + b"\n" for line in lines)  # less the year and the plot
    write_atomically(Path(folder) / "features.csv", b"".join(features))


def _csv(sites: _Rows, classes: tuple[str, ...], **more: Mapping[str, list[str]]) -> str:
    text = io.StringIO()
    write_csv(
        text,
        ["site", "label", *(f"p_{name}" for name in classes), *more],
        (
            [
                name,
                label,
                *probabilities[at].round(8).tolist(),
                *(m[name][at] for m in more.values()),
            ]
            for name, (probabilities, labels) in sites.items()
            for at, label in enumerate(labels.tolist())
        ),
    )
    return text.getvalue()
