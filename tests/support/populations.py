"""Finite populations to draw sites from, so that every site's true coverage is known exactly."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fedcp.common.errors import TooFewRowsWarning
from fedcp.simulations import simulate


@dataclass(frozen=True)
class Population:
    outputs: np.ndarray
    truth: np.ndarray
    home: np.ndarray | None = None  # each row's natural site; without one, label mixes are drawn
    tilt: float = 0.0  # above zero, every third site meets harder cases of each class

    @property
    def scores(self):
        if self.outputs.ndim == 1:
            return np.abs(self.truth - self.outputs)
        return 1 - self.outputs[np.arange(len(self.truth)), self.truth]

    def chances(self, sites, rng):
        """Return each site's chance of meeting each row: (sites, rows)."""
        if self.home is not None:
            masses = 1.0 * (self.home == (np.arange(sites) % (self.home.max() + 1))[:, None])
            return masses / masses.sum(axis=1, keepdims=True)
        hardness = pd.Series(self.scores).groupby(self.truth).rank(pct=True).to_numpy()
        masses = np.exp(np.outer(self.tilt * (np.arange(sites) % 3 == 0), hardness))
        for row, mix in zip(
            masses, rng.dirichlet([0.3] * self.outputs.shape[1], sites), strict=True
        ):
            row *= (mix / np.bincount(self.truth, row))[self.truth]
        return masses

    def distorted(self, tilt):
        return replace(self, tilt=tilt)


def classifier(signal, classes=10, rows=20_000, seed=0):
    """A calibrated classifier whose classes differ in difficulty. A signal of 1.4 is about 45%
    accurate, and one of 4.5 puts most scores below 1e-3."""
    rng = np.random.default_rng(seed)
    labels, strength = rng.integers(classes, size=rows), signal * np.linspace(0.6, 1.4, classes)
    seen = rng.normal(size=(rows, classes)) + strength * np.eye(classes)[labels]
    return Population(softmax(strength * seen - strength**2 / 2, axis=1), labels)


def from_probabilities(path):
    table = pd.read_csv(path, dtype={"label": str})
    outputs = table.filter(regex="^p_")
    labels = outputs.columns.get_indexer("p_" + table["label"])
    home = pd.factorize(table["site"])[0] if "site" in table else None
    return Population(outputs.to_numpy(), labels, home)


def heart(path):
    """Four hospitals, which differ in more than their label mix. The model saw 200 other rows."""
    table = pd.read_csv(path).sample(frac=1, random_state=0)
    features = table.drop(columns=["site", "label", "num"]).to_numpy(float)
    labels, home = (pd.factorize(table[name], sort=True)[0] for name in ("label", "site"))
    model = make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression())
    model.fit(features[:200], labels[:200])
    return Population(model.predict_proba(features[200:]), labels[200:], home[200:])


def earnings(path):
    """Four regions. The model saw 5,000 other rows."""
    table = pd.read_csv(path).sample(frac=1, random_state=0)
    features = pd.get_dummies(table.drop(columns=["site", "earnings"])).to_numpy(float)
    targets, home = table["earnings"].to_numpy(), pd.factorize(table["site"], sort=True)[0]
    model = LinearRegression().fit(features[:5000], targets[:5000])
    return Population(model.predict(features[5000:]), targets[5000:], home[5000:])


def trials(population, sizes, repeats, *, seed=0, **settings):
    """Yield (calibration, the site's chances of each row, its drawn rows) for each site draw.

    The draws depend on `seed` alone, so that methods can be compared on the same rows.
    """
    rng = np.random.default_rng(seed)
    for _ in range(repeats):
        chances = population.chances(len(sizes), rng)
        drawn = [rng.choice(len(c), n, p=c) for n, c in zip(sizes, chances, strict=True)]
        sites = {str(i): (population.outputs[d], population.truth[d]) for i, d in enumerate(drawn)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TooFewRowsWarning)
            result = simulate(sites, seed=int(rng.integers(2**31)), **settings)
        for name, own_chances, rows in zip(sites, chances, drawn, strict=True):
            yield result.sites[name], own_chances, rows


@dataclass(frozen=True)
class Measured:
    """One row a repeat, and one column a site."""

    coverage: np.ndarray
    alone: np.ndarray  # the coverage of split conformal on the site's own rows
    fired: np.ndarray
    alpha: float

    @property
    def ratio(self):
        """The RMS error of coverage, over that of calibrating alone."""
        ours, alone = (np.mean((c - 1 + self.alpha) ** 2) for c in (self.coverage, self.alone))
        return math.sqrt(ours / alone)


def measure(population, sizes, repeats, *, alpha=0.1, **settings):
    scores, results = population.scores, []
    for site, chances, rows in trials(population, sizes, repeats, alpha=alpha, **settings):
        rank = math.ceil((len(rows) + 1) * (1 - alpha) - 1e-9)
        alone = np.append(np.sort(scores[rows]), np.inf)[rank - 1]
        fired = site.shift_check is not None and site.shift_check.fired
        results.append((chances @ (scores <= site.threshold), chances @ (scores <= alone), fired))
    return Measured(*np.transpose(results).reshape(3, repeats, len(sizes)), alpha)


def by_class(population, sizes, repeats, **settings):
    """Return each class's mean coverage and the mean set size, with class-conditional sets."""
    coverage, size, truth = [], [], population.truth
    for site, chances, _ in trials(population, sizes, repeats, class_conditional=True, **settings):
        sets = site.predict_set(population.outputs)
        coverage.append(np.bincount(truth, sets[np.arange(len(sets)), truth]) / np.bincount(truth))
        size.append(chances @ sets.sum(axis=1))
    return np.mean(coverage, axis=0), np.mean(size)
