"""What every source of data gives: sites, each with calibration rows and held-out rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...common.conformal.inputs import ClassPositions, class_position
from ...common.conformal.task import SCORE_KINDS
from ...common.validation import Floats, Ints
from ..sites import SiteData

__all__ = ["Design", "DrawnSite", "Sample", "Source", "label_mixes", "site_names"]


@dataclass(frozen=True)
class Design:
    """The number of sites, their mean calibration rows, and the strength of label shift.

    The largest site has `imbalance` times the rows of the smallest. Over all sites, the class
    `positive` has the share `prevalence`.
    """

    sites: int | None = None
    rows: int | None = None
    shift: float | None = None
    imbalance: float | None = None
    prevalence: float | None = None
    positive: str | None = None

    def sizes(self, rng: np.random.Generator) -> list[int]:
        """Return each site's rows: evenly spaced on the log scale, in a random order."""
        assert self.sites and self.rows
        if self.imbalance is None:
            return [self.rows] * self.sites
        shares = np.geomspace(1, self.imbalance, self.sites)
        return (
            rng.permutation(np.maximum(np.rint(self.rows * shares / shares.mean()), 1))
            .astype(int)
            .tolist()
        )

    def overall_mix(self, own: Floats, classes: Sequence[str]) -> Floats:
        """Return the data's `own` mix of these classes, at the asked prevalence."""
        if self.prevalence is None:
            return own
        positive = np.arange(len(own)) == class_position(self.positive, classes, "positive")
        return np.where(
            positive, self.prevalence, own * (1 - self.prevalence) / own[~positive].sum()
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows. `outputs` has an entry for each kind of model output; `truth` is positions or targets.

    Only the local calibrators read the features: `numeric`, and `categorical` as codes.
    """

    outputs: Mapping[str, Floats]
    truth: np.ndarray
    numeric: Floats | None = None
    categorical: Ints | None = None
    persons: Ints | None = None
    groups: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.truth)

    def take(self, rows: Ints) -> "Sample":
        outputs = {kind: values[rows] for kind, values in self.outputs.items()}
        columns: list[Any] = [None if column is None else column[rows] for column in self.columns]
        return Sample(outputs, *columns)

    @property
    def columns(self) -> tuple[np.ndarray | None, ...]:
        """Everything but the outputs."""
        return self.truth, self.numeric, self.categorical, self.persons, self.groups

    def for_score(self, score: str) -> SiteData:
        labelled = self.truth.dtype.kind == "i"
        truth: ArrayLike = ClassPositions.of(self.truth) if labelled else self.truth
        return SiteData(self.outputs[SCORE_KINDS[score]], truth, self.persons, groups=self.groups)


@dataclass(frozen=True)
class DrawnSite:
    """No held-out row is a calibration row of any site."""

    calibration: Sample
    held_out: Sample
    copies: Ints | None = None  # how often each held-out row was dealt, where some came again
    file_rows: int | None = None  # the rows (or people) that every repeat of this site reuses
    true_coverage: Callable[[str, float], float | None] | None = None  # of a score and threshold

    @property
    def effective_rows(self) -> float:
        """As many independent rows would measure coverage equally well (Kish's size)."""
        rows = len(self.held_out)
        return rows if self.copies is None else rows**2 / int(self.copies.sum())


class Source(Protocol):
    @property
    def description(self) -> str: ...

    @property
    def classes(self) -> tuple[str, ...] | None: ...

    @property
    def groups(self) -> tuple[str, ...]: ...

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of model output on offer. The first is the default."""

    @property
    def fingerprint(self) -> str:
        """Text that changes whenever the data do."""

    def resolve(self, design: Design) -> Design:
        """Fill in the defaults, or refuse a design that these data cannot supply."""

    def draw(
        self, design: Design, held_out: int | None, rng: np.random.Generator
    ) -> dict[str, DrawnSite]:
        """Return the sites of one repeat, in order of name."""


def label_mixes(overall: Floats, sites: int, shift: float, rng: np.random.Generator) -> Floats:
    """Return a mix for each site: Dirichlet around `overall`, of mean concentration 1 / shift."""
    if shift < 1e-9:
        return np.tile(overall, (sites, 1))
    return rng.dirichlet(overall * len(overall) / shift, sites)


def site_names(count: int) -> list[str]:
    """Return names whose order as text is their order as numbers."""
    return [f"site-{number:0{len(str(count))}}" for number in range(1, count + 1)]
