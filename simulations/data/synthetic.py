"""Generators under pure label shift, where a threshold's true coverage has a closed form."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import betainc, ndtr

from ...common.errors import InputError
from ...common.validation import Floats
from .draws import Design, DrawnSite, Sample, label_mixes, site_names

__all__ = ["SyntheticClassification", "SyntheticRegression"]

_SITES, _ROWS, _SHIFT, _HELD_OUT = 20, 200, 3.0, 2000
_MOST_ROWS = 10_000_000  # of each part of one draw, which is held in memory


class _Generator(ABC):
    """A site is a vector of parameters, from which its rows and its true coverage follow."""

    description: str
    groups = ()

    @property
    def fingerprint(self) -> str:
        return type(self).__name__

    def resolve(self, design: Design) -> Design:
        sites, rows = design.sites or _SITES, design.rows or _ROWS
        if sites * rows > _MOST_ROWS:
            raise InputError(f"sites × rows may be at most {_MOST_ROWS:,}, not {sites * rows:,}")
        shift = _SHIFT if design.shift is None else design.shift
        return replace(design, sites=sites, rows=rows, shift=shift)

    def draw(
        self, design: Design, held_out: int | None, rng: np.random.Generator
    ) -> dict[str, DrawnSite]:
        assert design.sites and design.rows and design.shift is not None
        held_out = min(held_out or _HELD_OUT, _MOST_ROWS // design.sites)
        sites = self._sites(design, design.sites, design.shift, rng)
        return {
            name: DrawnSite(
                self._rows(site, rows, rng),
                self._rows(site, held_out, rng),
                true_coverage=partial(self._coverage, site),
            )
            for name, site, rows in zip(
                site_names(design.sites), sites, design.sizes(rng), strict=True
            )
        }

    @abstractmethod
    def _sites(
        self, design: Design, count: int, shift: float, rng: np.random.Generator
    ) -> Floats: ...

    @abstractmethod
    def _rows(self, site: Floats, count: int, rng: np.random.Generator) -> Sample: ...

    @abstractmethod
    def _coverage(self, site: Floats, score: str, threshold: float) -> float | None: ...


class SyntheticClassification(_Generator):
    """Given the label y, the model's probabilities are Dirichlet(a + e_y).

    So they are the exact posterior for the mix a / Σa, and the true label's probability is
    Beta(a_y + 1, Σa − a_y). Rarer classes are harder. A site is its label mix.
    """

    description = "synthetic classification, with six classes"
    classes = tuple("abcdef")
    kinds = ("probabilities",)
    _a = np.array([0.45, 0.3, 0.2, 0.12, 0.08, 0.05])

    def _sites(self, design: Design, count: int, shift: float, rng: np.random.Generator) -> Floats:
        return label_mixes(
            design.overall_mix(self._a / self._a.sum(), self.classes), count, shift, rng
        )

    def _rows(self, site: Floats, count: int, rng: np.random.Generator) -> Sample:
        labels = rng.choice(len(site), count, p=site)
        gammas = rng.standard_gamma(self._a + np.eye(len(site))[labels])
        probabilities = gammas / gammas.sum(axis=1, keepdims=True)
        return Sample({"probabilities": probabilities}, labels)

    def _coverage(self, site: Floats, score: str, threshold: float) -> float | None:
        if score != "lac":
            return None
        by_class = betainc(self._a.sum() - self._a, self._a + 1, min(max(threshold, 0), 1))
        return min(float(site @ by_class), 1.0)


class SyntheticRegression(_Generator):
    """Over all sites the target is N(0, 1), and each of three features is it plus N(0, 3).

    The model predicts the posterior mean, which is half the features' mean, and the posterior's
    5% and 95% quantiles. A site is the mean and the variance of its normal targets.
    """

    description = "synthetic regression, with three features"
    classes = None
    kinds = ("prediction", "bounds")
    _reach = 1.6449 * np.sqrt(0.5)

    def _sites(self, design: Design, count: int, shift: float, rng: np.random.Generator) -> Floats:
        between = shift / (shift + 10)  # the share of the variance, as for ten Dirichlet groups
        means = rng.normal(0, np.sqrt(between), count)
        return np.column_stack([means, np.full(count, 1 - between)])

    def _rows(self, site: Floats, count: int, rng: np.random.Generator) -> Sample:
        targets = rng.normal(site[0], np.sqrt(site[1]), count)
        features = targets[:, None] + rng.normal(0, np.sqrt(3), (count, 3))
        prediction = features.mean(axis=1, keepdims=True) / 2
        bounds = prediction + np.array([-self._reach, self._reach])
        return Sample({"prediction": prediction, "bounds": bounds}, targets, features)

    def _coverage(self, site: Floats, score: str, threshold: float) -> float | None:
        reach = max(threshold + (self._reach if score == "cqr" else 0), 0)
        mean, spread = site[0] / 2, np.sqrt(site[1] + 1) / 2  # of the residual
        return float(ndtr((reach - mean) / spread) - ndtr((-reach - mean) / spread))
