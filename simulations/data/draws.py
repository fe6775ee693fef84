"""What every source of data gives: sites, each with calibration rows and held-out rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...common.conformal.inputs import ClassPositions
from ...common.conformal.task import SCORE_KINDS
from ...common.validation import Floats, Ints
from ..sites import SiteData

__all__ = ["Design", "DrawnSite", "Sample", "Source", "label_mixes", "site_names"]


@dataclass(frozen=True)
class Design:
    """The number of sites, the calibration rows of each, and the strength of label shift."""

    sites: int | None = None
    rows: int | None = None
    shift: float | None = None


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

    def __len__(self) -> int:
        return len(self.truth)

    def take(self, rows: Ints) -> "Sample":
        outputs = {kind: values[rows] for kind, values in self.outputs.items()}
        columns: list[Any] = [None if column is None else column[rows] for column in self.columns]
        return Sample(outputs, *columns)

    @property
    def columns(self) -> tuple[np.ndarray | None, ...]:
        """Everything but the outputs."""
        return self.truth, self.numeric, self.categorical, self.persons

    def for_score(self, score: str) -> SiteData:
        labelled = self.truth.dtype.kind == "i"
        truth: ArrayLike = ClassPositions.of(self.truth) if labelled else self.truth
        return SiteData(self.outputs[SCORE_KINDS[score]], truth, self.persons)


@dataclass(frozen=True)
class DrawnSite:
    """No held-out row is a calibration row of any site."""

    calibration: Sample
    held_out: Sample
    effective_rows: float  # as many independent rows would measure coverage equally well
    file_rows: int | None = None  # the rows (or people) that every repeat of this site reuses
    true_coverage: Callable[[str, float], float | None] | None = None  # of a score and threshold


class Source(Protocol):
    @property
    def description(self) -> str: ...

    @property
    def classes(self) -> tuple[str, ...] | None: ...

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
