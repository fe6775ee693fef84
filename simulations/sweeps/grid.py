"""A sweep's settings, and the cells that they span."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...common.conformal.layout import CALIBRATORS, Layout
from ...common.conformal.task import RANKED_SCORES, REGRESSION_SCORES, SCORE_KINDS
from ...common.errors import FedcpWarning, InputError
from ...common.limits import MAX_LOCAL_STEPS, MAX_ROUNDS, MAX_ROWS, MAX_SITES
from ...common.messages.request import Aggregation
from ...common.messages.settings import BASELINES, PRIVATE_METHODS, Privacy, Settings
from ...common.validation import check_choice
from ...common.values import Fraction, Value, optional
from ..data.draws import Design, Source

__all__ = ["ALONE", "Cell", "Grid", "Situation", "cells_of"]

ALONE = "local"
_METHODS = (*PRIVATE_METHODS, *BASELINES, *CALIBRATORS)
_MOST_CELLS = 20_000
_TAKEN_BY = {
    **dict.fromkeys(("aggregation", "dropout"), PRIVATE_METHODS),
    **dict.fromkeys(("rounds", "local_steps", "finish"), ("dp-fedavg",)),
}


def _listed(given: Any) -> Any:
    """Accept one value, several, or text with commas between them."""
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",") if part.strip()]
    several = isinstance(given, Iterable) and not isinstance(given, dict)
    values = list(given) if several else [given]
    if not values or any(isinstance(value, bool) for value in values):
        raise ValueError("it needs one or more values, and not true or false")
    return values


_T = TypeVar("_T")
_List = Annotated[tuple[_T, ...], BeforeValidator(_listed)]
# Sorted, so that the order in which values are given changes nothing.
_Axis = Annotated[_List[_T], AfterValidator(lambda values: tuple(sorted(set(values))))]


class Grid(Value):
    """docs/sweeps.md describes each setting. None leaves it to the data, or to `simulate`."""

    epsilon: _Axis[Annotated[float, Field(ge=1e-3, allow_inf_nan=True)]] = (0.3, 1.0, 3.0, 8.0)
    alpha: _Axis[float] = (0.1,)
    method: _Axis[str] = ("auto", ALONE, "pooled")
    aggregation: _Axis[Aggregation] | None = None
    score: _Axis[str] | None = None
    sites: _Axis[Annotated[int, Field(ge=1, le=MAX_SITES)]] | None = None
    rows: _Axis[Annotated[int, Field(ge=1, le=MAX_ROWS)]] | None = None
    shift: _Axis[Annotated[float, Field(ge=0, le=100)]] | None = None
    imbalance: _Axis[Annotated[float, Field(ge=1, le=1e6)]] | None = optional(None)
    prevalence: _Axis[Fraction] | None = optional(None)
    sensitivity: _Axis[Fraction] | None = optional(None)
    dropout: _Axis[Annotated[float, Field(ge=0, lt=1)]] = (0.0,)
    rounds: _Axis[Annotated[int, Field(ge=1, le=MAX_ROUNDS)]] | None = None
    local_steps: _Axis[Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)]] = (1,)

    delta: float = 1e-6
    colluders: int = 1
    finish: bool = False
    randomize: bool = False
    score_range: _List[float] | None = None
    target_edges: _List[float] | None = None
    rows_per_person: int = 1
    held_out_rows: Annotated[int, Field(ge=2, le=1_000_000)] | None = None

    class_conditional: bool = optional(False)
    class_alpha: dict[str, float] = optional({})
    positive: str | None = optional(None)
    specificity: float | None = optional(None)

    adapt: bool = optional(False)
    training_mix: dict[str, float] | str | tuple[float, ...] | None = optional(None)
    bounds: _List[Annotated[float, Field(allow_inf_nan=True)]] | None = optional(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.positive is None) != (self.sensitivity is None and self.prevalence is None):
            raise ValueError("sensitivity and prevalence are of the class that positive names")
        if self.sensitivity and "alpha" in self.model_fields_set:
            raise ValueError("a sensitivity takes the place of alpha, so give one of them")
        if self.training_mix and not self.adapt:
            raise ValueError("training_mix needs adapt")
        return self

    @property
    def alphas(self) -> tuple[float, ...]:
        """The share that may be missed: of all cases, or of a cut-off's positive ones."""
        return tuple(round(1 - s, 12) for s in self.sensitivity) if self.sensitivity else self.alpha

    def levels(self, alpha: float) -> dict[str, Any]:
        """Return the arguments of `simulate` that say what is to be covered."""
        cut_off = {"positive": self.positive, "sensitivity": 1 - alpha} if self.sensitivity else {}
        kept = ("class_conditional", "class_alpha", "specificity")
        return {"alpha": alpha, **cut_off} | {name: getattr(self, name) for name in kept}

    def scoring(self, score: str) -> dict[str, Any]:
        """Return the arguments of `simulate` that describe the task."""
        return {
            "score": score,
            "randomize": self.randomize and score in RANKED_SCORES,
            "score_range": self.score_range,
            "target_edges": self.target_edges,
            "rows_per_person": self.rows_per_person,
        }


@dataclass(frozen=True)
class Situation:
    """What the methods are compared in. They share its draws, and its result of staying alone."""

    design: Design
    alpha: float
    score: str
    aim: str = ""  # what is covered, in words, unless it is all cases together
    adapt: bool = False  # then size is judged, since each site sets its level alone


@dataclass(frozen=True)
class Cell:
    """One method with its settings. A setting that does not apply to the method is None."""

    situation: Situation
    method: str
    aggregation: str | None = None
    dropout: float | None = None
    rounds: int | None = None
    local_steps: int | None = None
    epsilon: float | None = None
    adapt: bool = False

    @property
    def is_alone(self) -> bool:
        """Whether this is the plain lone site, with which all else is compared."""
        return self.method == ALONE and not self.adapt

    @property
    def leavers(self) -> int:
        """How many sites drop out."""
        return math.floor((self.dropout or 0) * (self.situation.design.sites or 0) + 0.5)

    def arguments(self, grid: Grid) -> dict[str, Any]:
        """Return the arguments of `simulate` that choose the method."""
        chosen = {name: getattr(self, name) for name in ("epsilon", "rounds", "local_steps")}
        return {name: value for name, value in chosen.items() if value is not None} | {
            **grid.levels(self.situation.alpha),
            "method": self.method,
            "aggregation": self.aggregation,
            "delta": grid.delta,
            "colluders": grid.colluders,
            "finish": grid.finish and self.method == "dp-fedavg",
            "adapt": self.adapt,
        }

    def columns(self) -> dict[str, Any]:
        """Return the settings, as the tables of results name them."""
        situation = self.situation
        return {
            "method": self.method,
            "epsilon": self.epsilon,
            "alpha": situation.alpha,
            "score": situation.score,
            **{name: getattr(situation.design, name) for name in ("sites", "rows", "shift")},
            "aggregation": self.aggregation,
            "dropout": self.dropout,
            "rounds": self.rounds,
            "local_steps": self.local_steps,
            "imbalance": situation.design.imbalance,
            "prevalence": situation.design.prevalence,
            **({"adapt": self.adapt} if situation.adapt else {}),
        }


def cells_of(grid: Grid, source: Source) -> list[Cell]:
    """Return every cell, checked. Staying alone comes first in each situation.

    A checkpoint counts its runs in this order, so a change to it needs a new format version.
    """
    for method in grid.method:
        if check_choice(method, "method", _METHODS) in CALIBRATORS:
            Layout(classes=source.classes or ()).check_serves(method)
    methods = [ALONE, *(name for name in _METHODS if name in grid.method and name != ALONE)]
    cells: list[Cell] = []
    for situation in _situations(grid, source):
        for cell in (cell for method in methods for cell in _variants(grid, situation, method)):
            _check(cell, grid)
            cells.append(cell)
            if len(cells) > _MOST_CELLS:
                raise InputError(f"a sweep may have at most {_MOST_CELLS:,} cells; split it up")
    _warn_of_idle_settings(grid)
    return cells


def _warn_of_idle_settings(grid: Grid) -> None:
    for name, methods in _TAKEN_BY.items():
        if name in grid.model_fields_set and not set(methods) & set(grid.method):
            message = f"{name} has no effect here: a sweep applies it to {', '.join(methods)} only"
            warnings.warn(message, FedcpWarning, stacklevel=4)


def _situations(grid: Grid, source: Source) -> Iterator[Situation]:
    offered = [score for score, kind in SCORE_KINDS.items() if kind in source.kinds]
    scores = [check_choice(s, "score, for these data,", offered) for s in grid.score or offered[:1]]
    if grid.prevalence and not source.classes:
        raise InputError("prevalence applies to classes, and this is a regression")
    axes = grid.sites, grid.rows, grid.shift, grid.imbalance, grid.prevalence
    by_class = grid.class_conditional or bool(grid.class_alpha)
    aim = f"a cut-off for {grid.positive!r}" if grid.sensitivity else "each class" * by_class
    aim = " in ".join(filter(None, [aim, "each group" * bool(source.groups)]))
    for sites, rows, shift, imbalance, prevalence in product(*map(_or_none, axes)):
        design = source.resolve(Design(sites, rows, shift, imbalance, prevalence, grid.positive))
        for alpha, score in product(grid.alphas, scores):
            yield Situation(design, alpha, score, aim, grid.adapt)


def _variants(grid: Grid, situation: Situation, method: str) -> Iterator[Cell]:
    if method not in PRIVATE_METHODS:
        yield Cell(situation, method)
        can_adapt_alone = grid.training_mix or situation.score in REGRESSION_SCORES
        if method == ALONE and grid.adapt and can_adapt_alone:
            yield Cell(situation, method, adapt=True)
        return
    aggregations = [
        Privacy.checked(aggregation=name, colluders=grid.colluders).aggregation_for(
            situation.design.sites or 0
        )
        for name in _or_none(grid.aggregation)
    ]
    iterative = (grid.rounds, grid.local_steps) if method == "dp-fedavg" else (None, None)
    axes: list[Iterable[Any]] = [
        aggregations,
        grid.dropout,
        *map(_or_none, iterative),
        grid.epsilon,
    ]
    for values in product(*axes):
        yield replace(Cell(situation, method, *values), adapt=grid.adapt)


def _or_none(values: tuple[Any, ...] | None) -> tuple[Any, ...]:
    return values or (None,)


def _check(cell: Cell, grid: Grid) -> None:
    if cell.method not in CALIBRATORS:
        Settings.checked(**cell.arguments(grid))
    elif cell.situation.aim:
        raise InputError(f"a sweep cannot judge {cell.method} on {cell.situation.aim}")
    elif grid.bounds:
        raise InputError(f"a sweep cannot clip the intervals of {cell.method} to bounds")
    sites = cell.situation.design.sites or 0
    fewest = grid.colluders + 2 if cell.aggregation == "secure" else 1
    if sites - cell.leavers < fewest:
        raise InputError(
            f"a dropout of {cell.dropout:g} leaves {sites - cell.leavers} of {sites} sites, and "
            f"{cell.aggregation} aggregation needs {fewest}"
        )
