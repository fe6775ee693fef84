"""A fixed set of rows, split by its natural sites or by a Dirichlet partition."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.errors import InputError
from ...common.validation import Floats, Ints
from .draws import Design, DrawnSite, Sample, label_mixes, site_names

__all__ = ["Population"]

_SITES, _HELD_OUT, _TARGET_BINS = 10, 2000, 10


@dataclass(frozen=True, eq=False)
class Population:
    """`sites` gives each natural site's number of rows, in the order in which `rows` has them."""

    description: str
    rows: Sample
    sites: dict[str, int]
    classes: tuple[str, ...] | None

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(self.rows.outputs)

    @cached_property
    def groups(self) -> tuple[str, ...]:
        return () if self.rows.groups is None else tuple(np.unique(self.rows.groups).tolist())

    @property
    def fingerprint(self) -> str:
        rows = self.rows
        digest = hashlib.sha256(ascii((self.sites, self.classes, self.kinds)).encode())
        for array in (*rows.outputs.values(), *rows.columns[: None if self.groups else -1]):
            digest.update(b"none" if array is None else array.tobytes())
        return digest.hexdigest()

    def resolve(self, design: Design) -> Design:
        return self._natural(design) if design.shift is None else self._partitioned(design)

    def draw(
        self, design: Design, held_out: int | None, rng: np.random.Generator
    ) -> dict[str, DrawnSite]:
        if design.shift is not None:
            return self._partition(design, held_out or _HELD_OUT, rng)
        names, ends = list(self.sites), np.cumsum([0, *self.sites.values()])
        return {
            names[at]: self._split(np.arange(ends[at], ends[at + 1]), design.rows, held_out, rng)
            for at in np.sort(rng.permutation(len(names))[: design.sites])
        }

    def _natural(self, design: Design) -> Design:
        if design.imbalance or design.prevalence:
            raise InputError(
                "natural sites have their own sizes and prevalence; give a shift (--shift, 0 for "
                "none) to partition the rows into new sites"
            )
        if (design.sites or 0) > len(self.sites):
            raise InputError(
                f"the data hold {len(self.sites)} site(s), not {design.sites}; "
                "give a shift (--shift) to partition the rows into new sites"
            )
        name, size = min(self.sites.items(), key=lambda site: site[1])
        if size <= (design.rows or 0):
            raise InputError(
                f"site {name!r} has {size:,} rows, so calibrating on {design.rows or 0:,} "
                "leaves none to measure coverage on"
            )
        return replace(design, sites=design.sites or len(self.sites))

    def _split(
        self, own: Ints, rows: int | None, held_out: int | None, rng: np.random.Generator
    ) -> DrawnSite:
        """Cut one site's shuffled rows in two. A person's rows all fall on one side."""
        ids = own if self.rows.persons is None else self.rows.persons[own]
        units, unit_of = np.unique(ids, return_inverse=True)
        places = rng.permutation(len(units))[unit_of]
        order = np.argsort(places, kind="stable")
        cut = places[order].searchsorted(places[order[rows or len(own) // 2]])
        calibration, rest = own[order[:cut]], own[order[cut:]][:held_out]
        return DrawnSite(self.rows.take(calibration), self.rows.take(rest), file_rows=len(units))

    def _partitioned(self, design: Design) -> Design:
        if self.rows.persons is not None:
            raise InputError("a partition (--shift) deals out single rows: omit the person column")
        supply = sum(len(group) // 2 for group in self._piles)
        sites = design.sites or _SITES
        rows = design.rows or max(supply // sites, 1)
        if sites * rows > supply:
            raise InputError(
                f"{sites:,} sites of {rows:,} rows need {sites * rows:,} rows; the data can give "
                f"{supply:,}, since half of each label is kept for measuring coverage"
            )
        design.overall_mix(np.ones(len(self._piles)), self._labels)
        return replace(design, sites=sites, rows=rows)

    @property
    def _labels(self) -> list[str]:
        """The class of each of `_piles`."""
        return (
            [self.classes[self.rows.truth[pile[0]]] for pile in self._piles] if self.classes else []
        )

    @cached_property
    def _piles(self) -> list[Ints]:
        """The rows of each class, or of each tenth of the targets, that has two or more."""
        labels = truth = self.rows.truth
        if self.classes is None:
            edges = np.quantile(truth, np.arange(1, _TARGET_BINS) / _TARGET_BINS)
            labels = np.unique(edges).searchsorted(truth)
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        return [group for group in groups if len(group) > 1]

    def _partition(
        self, design: Design, held_out: int, rng: np.random.Generator
    ) -> dict[str, DrawnSite]:
        assert design.sites and design.rows and design.shift is not None
        shuffled = [rng.permutation(group) for group in self._piles]
        sizes = np.array([len(group) for group in shuffled])
        overall = design.overall_mix(sizes / sizes.sum(), self._labels)
        mixes = label_mixes(overall, design.sites, design.shift, rng)
        hands, tests = design.sizes(rng), [held_out] * design.sites
        used = _deal([pile[: len(pile) // 2] for pile in shuffled], mixes, hands, rng)
        spare = _deal([pile[len(pile) // 2 :] for pile in shuffled], mixes, tests, rng)
        return {
            name: DrawnSite(self.rows.take(own), self.rows.take(other), np.bincount(other)[other])
            for name, own, other in zip(site_names(design.sites), used, spare, strict=True)
        }


def _deal(
    piles: list[Ints], mixes: Floats, wanted: list[int], rng: np.random.Generator
) -> list[Ints]:
    """Give each site its `wanted` rows, labelled by its mix. A pile that runs out starts again."""
    cards, sizes = np.concatenate(piles), np.array([len(pile) for pile in piles])
    starts, dealt = np.cumsum(sizes) - sizes, np.zeros_like(sizes)
    hands = []
    for mix, rows in zip(mixes, wanted, strict=True):
        counts = rng.multinomial(rows, mix)
        pile = np.repeat(np.arange(len(piles)), counts)
        depth = np.arange(rows) + (dealt - (np.cumsum(counts) - counts))[pile]
        hands.append(rng.permutation(cards[starts[pile] + depth % sizes[pile]]))
        dealt += counts
    return hands
