"""The gradient of the smoothed pinball loss, for every target site at once.

For target t, a row with group y and rank v adds

    weights[t][y] · clip((positions[t] − v) / smoothing, −(1 − α), α),

rounded to fixed point. The clip bounds each entry by weights[t][y] · max(α, 1 − α), and rounding
is monotone, so the row's norm is at most that of its group's rounded bounds.
"""

from functools import cached_property
from typing import Annotated, Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field, model_validator

from ..conformal.ranks import RankScale
from ..conformal.rows import ScoredRows
from ..limits import MAX_ANSWER_LENGTH, MAX_LOCAL_STEPS, MAX_SITES
from ..validation import Floats, Ints
from ..values import Fraction, Name
from .base import UNIT, ScoreQuery

__all__ = ["PinballGradient"]

_Share = Annotated[float, Field(ge=0, le=1)]
_Size = Annotated[float, Field(ge=0, le=1e15)]
_CHUNK = 2**20  # entries evaluated at a time


class PinballGradient(ScoreQuery):
    """With several local steps, a site moves its own copy of the positions between them.

    It moves by `step_sizes` times its noisy gradient, divided by its weight. That weight comes
    from `site_counts`, which are earlier noisy releases, and never from its exact rows.
    """

    kind: Literal["pinball-gradient"] = "pinball-gradient"
    alpha: Fraction
    scale: RankScale
    smoothing: Annotated[float, Field(ge=1e-6, le=0.1)]
    positions: Annotated[tuple[_Share, ...], Field(min_length=1, max_length=MAX_SITES)]
    weights: tuple[tuple[_Share, ...], ...]
    local_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 1
    step_sizes: tuple[_Size, ...] = ()
    site_counts: dict[Name, tuple[_Size, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.task.case_groups:
            raise ValueError("dp-fedavg takes no groups")
        widths = {len(row) for row in (*self.weights, *self.site_counts.values())}
        if len(self.weights) != self.length or widths != {self.task.groups}:
            raise ValueError("each target needs a weight, and each site a count, for every group")
        if self.length * self.task.groups > MAX_ANSWER_LENGTH:
            raise ValueError(f"sites × classes may be at most {MAX_ANSWER_LENGTH:,}")
        if self.local_steps > 1 and len(self.step_sizes) != self.length:
            raise ValueError("local steps need a step size for each target")
        return self

    @property
    def length(self) -> int:
        return len(self.positions)

    @property
    def steps(self) -> int:
        return self.local_steps

    @property
    def meaning(self) -> str:
        return (
            "For each site's trial threshold, how far this site's rows pull it down (+) or up (−)."
        )

    def labels(self) -> list[str]:
        return [
            f"pull on threshold {number}, at the rank {position:.4f}"
            for number, position in enumerate(self.positions, start=1)
        ]

    @cached_property
    def row_norm(self) -> float:
        bounds = np.rint(self._weights * max(self.alpha, 1 - self.alpha))
        return float(np.linalg.norm(bounds, axis=1).max())

    @cached_property
    def _weights(self) -> Floats:
        """In fixed point, a row for each group."""
        return np.ascontiguousarray(UNIT * np.array(self.weights).T)

    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        positions = np.array(self.positions)
        if self.local_steps > 1 and site in self.site_counts:
            weight = np.maximum(np.array(self.site_counts[site]) @ self._weights, UNIT)
            positions = np.clip(positions - np.array(self.step_sizes) * so_far / weight, 0, 1)
        ranks, keys = _ranked(rows, self)
        present = np.flatnonzero(rows.counts)
        weights, offsets = self._weights[present], 2.0 * present[:, None]

        # Rows below the ramp all add the same, as do rows above it. Only the rest are evaluated.
        first = keys.searchsorted(offsets + positions - self.alpha * self.smoothing)
        last = keys.searchsorted(offsets + positions + (1 - self.alpha) * self.smoothing)
        below, above = first - rows.starts[present, None], rows.starts[present + 1, None] - last
        total = (
            below * np.rint(weights * self.alpha).astype(np.int64)
            - above * np.rint(weights * (1 - self.alpha)).astype(np.int64)
        ).sum(axis=0)

        sizes = (last - first).reshape(-1)
        ends = np.cumsum(sizes)
        for start in range(0, int(sizes.sum()), _CHUNK):
            entries = np.arange(start, min(start + _CHUNK, ends[-1]))
            cells = ends.searchsorted(entries, side="right")
            targets = cells % self.length
            distance = positions[targets] - ranks[last.reshape(-1)[cells] - (ends[cells] - entries)]
            slopes = np.clip(distance / self.smoothing, -(1 - self.alpha), self.alpha)
            np.add.at(total, targets, np.rint(weights.reshape(-1)[cells] * slopes).astype(np.int64))
        return total


_RANKED: WeakKeyDictionary[ScoredRows, tuple[RankScale, Floats, Floats]] = WeakKeyDictionary()


def _ranked(rows: ScoredRows, query: PinballGradient) -> tuple[Floats, Floats]:
    """Return the rows' ranks, and keys that order them by group and then rank.

    A run keeps one scale for all its rounds, so the latest result is remembered.
    """
    if rows not in _RANKED or _RANKED[rows][0] != query.scale:
        # On a grid of 2⁻³² the keys are exact, so the ranks can be read back from them.
        ranks = np.rint(query.scale.rank(query.task, rows.scores) * 2**32) / 2**32
        keys = np.sort(2.0 * rows.groups + ranks)
        _RANKED[rows] = query.scale, keys - 2.0 * rows.groups, keys
    return _RANKED[rows][1:]
