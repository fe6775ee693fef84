"""What a calibration holds, and its thresholds at each level."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...common.conformal.cutoffs import least_risk
from ...common.conformal.inputs import class_position
from ...common.conformal.shapes import ErrorShape
from ...common.conformal.task import Task
from ...common.errors import InputError
from ...common.validation import Floats, check_fraction
from ..fingerprints import Fingerprint
from .reweighting import LabelWeights

__all__ = ["ShiftCheck", "Thresholds"]

_TIED = 1e-12  # risks this close differ only by the rounding of 1 − p


@dataclass(frozen=True)
class ShiftCheck:
    """A test of whether this site's scores, given the label, look like the other sites'.

    Attributes
    ----------
    p_value : float
    level : float
        The rate of false alarms under pure label shift.
    fired : bool
    """

    p_value: float
    level: float
    fired: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Thresholds:
    """`Calibration` describes the fields."""

    task: Task
    alpha: float
    alphas: Floats
    table: Floats
    method: str
    guarantee: str
    statement: str
    stays_at_site: bool
    site: str = ""
    own_weight: float | None = None
    shift_check: ShiftCheck | None = None
    privacy: dict[str, float] = field(default_factory=dict)
    simulated_noise: bool = False
    notes: tuple[str, ...] = ()
    floors: Floats | None = None
    class_alpha: dict[str, float] = field(default_factory=dict)
    positive: str | None = None
    rules_in: bool = False
    adaptation: LabelWeights | ErrorShape | None = None
    columns: tuple[str, ...] = ()  # a data frame's names for classes that are known by position
    reading: Mapping[str, Any] = field(default_factory=dict)  # how its file named the columns
    fingerprint: Fingerprint = ()
    label_counts: tuple[int, ...] = ()  # of its own rows, in a file that stays at the site
    estimator: Any = None  # a fitted model, which turns features into outputs; it is not saved

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_set`."""
        return self.task.classes

    @property
    def groups(self) -> tuple[str, ...]:
        """The declared groups of cases, each of which has thresholds of its own."""
        return self.task.case_groups

    @property
    def thresholds(self) -> Floats:
        """One threshold, or one for each class or group; with both, (groups, classes)."""
        return self._shaped(self._at_levels(self.table))

    @property
    def threshold(self) -> float:
        """The threshold; the largest, where there are several."""
        return float(self.thresholds.max())

    @property
    def floor(self) -> float | Floats:
        """The mean coverage that holds whatever the server and the other sites did.

        It is a number, or one for each class or group that has its own coverage. It is 0 where
        nothing is proved.
        """
        floors = np.zeros_like(self.table) if self.floors is None else self.floors
        floors = self._at_levels(floors)
        floors = floors[:, 0] if self.adaptation else self._shaped(floors)
        return floors if floors.size > 1 else floors.item()

    @property
    def cutoff(self) -> float | Floats | None:
        """Flag a case whose probability of `positive` is at least this; one for each group."""
        if self.positive is None:
            return None
        thresholds = self._at_levels(self.table)[:, self.classes.index(self.positive)]
        return self._by_group([least_risk(threshold) for threshold in thresholds.tolist()])

    @property
    def rule_in_cutoff(self) -> float | Floats | None:
        """With a specificity, rule a case in from this risk on. Below `cutoff` it is ruled out."""
        if self.positive is None or not self.rules_in:
            return None
        thresholds = self._at_levels(self.table)[:, 1 - self.classes.index(self.positive)]
        return self._by_group(np.maximum(thresholds + _TIED, np.asarray(self.cutoff)))

    def at_alpha(self, alpha: float, class_alpha: Mapping[Any, float] | None = None) -> Self:
        """Return this calibration at another α, at no privacy cost.

        Between two stored levels it takes the smaller α, which gives the larger sets.

        Parameters
        ----------
        alpha : float
            The α of every class but those in `class_alpha`. A cut-off's sensitivity is 1 − α.
        class_alpha : mapping, optional
            Other levels for some classes, if coverage is class-conditional.

        Returns
        -------
        Calibration
        """
        alpha, own = check_fraction(alpha, "alpha"), {}
        for name, level in (class_alpha or {}).items():
            if self.adaptation or not self._by_class:
                raise InputError("class_alpha needs a class-conditional calibration")
            position = class_position(name, self.classes, "class_alpha")
            own[self.classes[position]] = check_fraction(level, "class_alpha")
        if len(self.alphas) == 1 and {alpha, *own.values()} != {self.alpha}:
            raise InputError(
                f"this calibration holds alpha = {self.alpha:g} only; the methods auto, histogram "
                "and local serve every alpha, in their approximate mode"
            )
        if min([alpha, *own.values()]) < self.alphas[0]:
            raise InputError(f"this calibration serves alpha from {self.alphas[0]:g} upward")
        return replace(self, alpha=alpha, class_alpha=own)

    def targets(self) -> dict[str, Any]:
        """Return what was asked for, under the names that `fedcp evaluate` prints."""
        asked: dict[str, Any] = {"target_coverage": 1 - self.alpha}
        if self.positive is not None:
            asked = {"target_sensitivity": 1 - self.class_alpha.get(self.positive, self.alpha)}
        if self.class_alpha:
            asked["target_class_coverage"] = {k: 1 - v for k, v in self.class_alpha.items()}
        return asked

    def with_bounds(self, low: float, high: float) -> Self:
        """Return a copy whose intervals are clipped to what a target can be.

        Parameters
        ----------
        low, high : float
            Either may be infinite. They replace any earlier bounds.

        Returns
        -------
        Calibration
        """
        task = Task.checked(**self.task.model_dump() | {"target_bounds": (low, high)})
        return replace(self, task=task)

    def with_privacy(self, privacy: dict[str, float], *, simulated_noise: bool = False) -> Self:
        """Return a copy that states what the run cost this site."""
        floors, heard = self.floors, privacy.get("epsilon_of_all_runs", privacy.get("epsilon"))
        if heard and self.adaptation and self.method != "local" and not self.task.training_mix:
            floors = None  # the site's ledger outranks a server's word that its rows had no part
        return replace(self, privacy=privacy, simulated_noise=simulated_noise, floors=floors)

    @property
    def _by_class(self) -> bool:
        return self.table.shape[1] > max(len(self.groups), 1)

    def _at_levels(self, table: Floats) -> Floats:
        """Take each column at its class's α: (groups or 1, classes or 1)."""
        names = self.classes if self._by_class else [""]
        levels = np.array([self.class_alpha.get(name, self.alpha) for name in names])
        rows = self.alphas.searchsorted(levels * (1 + 1e-12), side="right") - 1
        return table.reshape(len(table), -1, len(names))[rows, :, np.arange(len(names))].T

    def _shaped(self, values: Floats) -> Floats:
        return values if self.groups and self._by_class else values.reshape(-1)

    def _by_group(self, values: ArrayLike) -> float | Floats:
        return np.asarray(values) if self.groups else np.asarray(values).item()
