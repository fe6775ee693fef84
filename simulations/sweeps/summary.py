"""Each cell's means over the repeats, and whether its coverage is closer than staying alone.

A run's error is the mean over its sites of (coverage − target)². Coverage c measured on m rows
adds noise of its own to that, so the unbiased estimate c(1 − c)/(m − 1) of it is taken off.
Repeats are independent and a cell shares each with staying alone, so their errors are paired.

With `adapt` each site sets its level alone, so a run is judged by its mean set size, or its
interval score. It helps only if it beats every way of staying alone: plain, and adapted.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...common.validation import Floats
from .grid import ALONE, Cell

__all__ = ["FEWEST_REPEATS", "Estimate", "Summary", "summarise"]

FEWEST_REPEATS = 5  # for a verdict: below it, Student's t says little about skewed errors
_RISK = 0.05


class Estimate(NamedTuple):
    """A mean over the repeats, with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Summary:
    """`error` is a root mean square. `verdict` compares it with staying alone's: helps, hurts,
    cannot tell, same, not compared, or failed where a run gave no result."""

    cell: Cell
    repeats: int
    coverage: Estimate
    mean_size: Estimate
    worst_site: Estimate
    error: Estimate
    epsilon_spent: float
    infinite_share: float
    known_truth: bool
    verdict: str
    failure: str | None
    interval_score: Estimate  # NaN, but for a regression with `adapt`

    @property
    def loss(self) -> float:
        """What the verdict compares."""
        if not self.cell.situation.adapt:
            return self.error.value
        score = self.interval_score.value
        return self.mean_size.value if math.isnan(score) else score


def summarise(cells: Sequence[Cell], records: Iterable[Mapping[str, Any]]) -> list[Summary]:
    """Read the records once, in the checkpoint's order, in memory that does not grow with them."""
    by_cell = [_Totals(cell) for cell in cells]
    alone: list[float] = []
    for totals, record in zip(cycle(by_cell), records):
        loss = totals.add(record)
        alone = [] if totals.cell.is_alone else alone
        totals.compare([loss - other for other in alone])
        if totals.cell.method == ALONE:
            alone.append(loss)
    # The answer picks among all private cells of a situation, so they share the risk.
    picks = Counter(cell.situation for cell in cells if cell.epsilon is not None)
    return [totals.summary(_RISK / max(picks[totals.cell.situation], 1)) for totals in by_cell]


class _Moments:
    def __init__(self) -> None:
        self.count, self._sum, self._squares = 0, 0.0, 0.0

    def add(self, value: float) -> None:
        self.count += 1
        self._sum += value
        self._squares += value * value

    def estimate(self, risk: float = _RISK, *, extra_variance: float = 0.0) -> Estimate:
        mean = self._sum / self.count if self.count else math.nan
        if self.count < 2 or not math.isfinite(self._squares):
            return Estimate(mean, math.nan, math.nan)
        variance = max(self._squares / self.count - mean * mean, 0) / (self.count - 1)
        reach = float(stdtrit(self.count - 1, 1 - risk / 2)) * math.sqrt(variance + extra_variance)
        return Estimate(mean, mean - reach, mean + reach)


class _Totals:
    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self._moments: dict[str, _Moments] = defaultdict(_Moments)
        self._differences: dict[int, _Moments] = defaultdict(_Moments)
        self._spent, self._known = 0.0, False
        self._failure: str | None = None
        self._file_effects: dict[str, float] = defaultdict(float)

    def add(self, record: Mapping[str, Any]) -> float:
        """Count one run, and return what it is judged by."""
        if record["failure"]:
            self._failure = self._failure or record["failure"]
            return math.nan
        sites = record["sites"]
        self._known = None not in sites["true_coverage"]
        coverage = _floats(sites["true_coverage" if self._known else "coverage"])
        misses = coverage - _floats(sites.get("target", 1 - self.cell.situation.alpha))
        noise = coverage * (1 - coverage) / np.maximum(_floats(sites["effective_rows"]) - 1, 1)
        # A tracker steers the very coverage that is measured, so that has no such noise.
        exact = self._known or self.cell.method == "online"
        errors = _floats(sites.get("error", misses**2 - (0 if exact else noise)))
        measured = ~np.isnan(errors)  # a site may have no held-out case of a rare class
        if not measured.any():
            self._failure = self._failure or "no site has held-out cases to measure coverage on"
            return math.nan
        error, coverage = float(errors[measured].mean()), coverage[measured]
        size = _floats(sites["mean_size"]).mean()
        score = _floats(sites.get("interval_score", math.nan)).mean()
        for name, value in (
            ("coverage", coverage.mean()),
            ("mean_size", size),
            ("interval_score", score),
            ("worst_site", coverage.min()),
            ("infinite", np.mean(_floats(sites["threshold"]) == math.inf)),
            ("error", error),
        ):
            self._moments[name].add(float(value))
        self._spent = max(self._spent, *map(float, sites["epsilon_spent"]))
        if sites["file_rows"][0]:
            self._add_file_effects(
                sites["site"], np.nan_to_num(misses), _floats(sites["file_rows"])
            )
        return float(size if math.isnan(score) else score) if self.cell.situation.adapt else error

    def _add_file_effects(self, names: Sequence[str], misses: Floats, rows: Floats) -> None:
        """Every repeat splits the same file, so repeating cannot average out the file's own luck.

        That luck moves a site's mean miss d with variance α(1 − α)/rows at most, and so moves
        the error by about 2d times as much. Staying alone is unmoved, being distribution-free.
        """
        alpha = self.cell.situation.alpha
        effects = 2 * misses * np.sqrt(alpha * (1 - alpha) / rows) / len(names)
        for name, effect in zip(names, effects.tolist(), strict=True):
            self._file_effects[name] += effect

    def compare(self, differences: Sequence[float]) -> None:
        for rival, difference in enumerate(differences):
            self._differences[rival].add(difference)

    def summary(self, risk: float) -> Summary:
        moments = self._moments
        repeats = moments["error"].count
        luck = sum((effect / repeats) ** 2 for effect in self._file_effects.values())
        luck = 0.0 if self.cell.method == ALONE or self.cell.adapt else luck
        squared = moments["error"].estimate(extra_variance=luck)
        return Summary(
            cell=self.cell,
            repeats=repeats,
            coverage=_shares(moments["coverage"].estimate()),
            mean_size=Estimate(*np.maximum(moments["mean_size"].estimate(), 0).tolist()),
            worst_site=_shares(moments["worst_site"].estimate()),
            error=Estimate(*np.sqrt(np.maximum(squared, 0)).tolist()),
            epsilon_spent=self._spent,
            infinite_share=moments["infinite"].estimate().value,
            known_truth=self._known,
            verdict=self._verdict(risk, luck),
            failure=self._failure,
            interval_score=moments["interval_score"].estimate(),
        )

    def _verdict(self, risk: float, luck: float) -> str:
        if self._failure:
            return "failed"
        if self.cell.is_alone:
            return "same"
        # A tracker learns from the held-out rows, and a baseline may be small by covering less.
        if self.cell.method == "online" or self.cell.adapt != self.cell.situation.adapt:
            return "not compared"
        found = {_against(each, risk, luck) for each in self._differences.values()}
        return next(word for word in ("hurts", "same", "cannot tell", "helps") if word in found)


def _against(differences: _Moments, risk: float, luck: float) -> str:
    if differences.count < FEWEST_REPEATS:
        return "cannot tell"
    if not any(differences.estimate()):
        return "same"
    _, low, high = differences.estimate(risk, extra_variance=luck)
    return "helps" if high < 0 else "hurts" if low > 0 else "cannot tell"


def _floats(values: Any) -> Floats:
    return np.array(values, dtype=np.float64)


def _shares(estimate: Estimate) -> Estimate:
    return Estimate(*np.clip(estimate, 0, 1).tolist())
