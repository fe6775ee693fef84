"""A site's finished calibration: thresholds, what they promise, and the sets they give."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..common.conformal.metrics import interval_metrics, set_metrics
from ..common.conformal.rows import as_truth
from ..common.conformal.scores import as_outputs, class_scores
from ..common.conformal.task import Task
from ..common.errors import InputError
from ..common.files.atomic import PathLike
from ..common.files.documents import open_document, write_document
from ..common.validation import Bools, Floats, check_fraction

__all__ = ["Calibration", "ShiftCheck"]


@dataclass(frozen=True)
class ShiftCheck:
    """A test of whether this site's scores, given the label, look like the other sites'."""

    p_value: float
    level: float  # the rate of false alarms under pure label shift
    fired: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """`table` has a row for each of `alphas`: one threshold, or one for each class.

    `guarantee` is exact, high-probability, approximate or heuristic; `statement` spells it out.
    Where `stays_at_site` is set, the thresholds depend on exact rows, and no ε covers them.
    """

    task: Task
    alpha: float
    alphas: Floats
    table: Floats
    method: str
    guarantee: str
    statement: str
    stays_at_site: bool
    site: str = ""
    own_weight: float | None = None  # how far the threshold rests on the site's own rows, 0 to 1
    shift_check: ShiftCheck | None = None
    privacy: dict[str, float] = field(default_factory=dict)
    simulated_noise: bool = False
    notes: tuple[str, ...] = ()

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_set`."""
        return self.task.classes

    @property
    def thresholds(self) -> Floats:
        """One threshold, or one for each class where coverage is class-conditional."""
        return self.table[np.searchsorted(self.alphas, self.alpha * (1 + 1e-12), side="right") - 1]

    @property
    def threshold(self) -> float:
        """The threshold; the largest, where each class has its own."""
        return float(self.thresholds.max())

    def at_alpha(self, alpha: float) -> Self:
        """Return this calibration at another α, at no privacy cost.

        Between two stored levels it takes the smaller α, which gives the larger sets.
        """
        alpha = check_fraction(alpha, "alpha")
        if len(self.alphas) == 1 and alpha != self.alpha:
            raise InputError(
                f"this calibration holds alpha = {self.alpha:g} only; the methods auto, histogram "
                "and local serve every alpha, in their approximate mode"
            )
        if alpha < self.alphas[0]:
            raise InputError(f"this calibration serves alpha from {self.alphas[0]:g} upward")
        return replace(self, alpha=alpha)

    def predict_set(
        self, probabilities: ArrayLike, *, keep_top: bool = False, seed: int | None = None
    ) -> Bools:
        """Return which classes are in each row's set: (rows, classes).

        A set may be empty; `keep_top` always includes the likeliest class. `seed` fixes the
        draws of a randomised score.
        """
        if self.task.is_regression:
            raise InputError("this is a regression calibration; use predict_interval")
        checked = as_outputs(self.task, probabilities)
        thresholds = self.thresholds if len(self.thresholds) > 1 else self.threshold
        rng = np.random.default_rng(seed)
        sets = np.empty(checked.shape, dtype=bool)
        step = max(2**16 // checked.shape[1], 1)  # the scores of one chunk stay in the cache
        for start in range(0, len(checked), step):
            chunk = slice(start, start + step)
            np.less_equal(class_scores(self.task, checked[chunk], rng), thresholds, out=sets[chunk])
        if keep_top:
            sets[np.arange(len(sets)), checked.argmax(axis=1)] = True
        return sets

    def predict_interval(self, predictions: ArrayLike) -> Floats:
        """Return each row's lower and upper end: (rows, 2). Ends that would cross meet halfway."""
        if not self.task.is_regression:
            raise InputError("this is a classification calibration; use predict_set")
        checked = as_outputs(self.task, predictions)
        middle = checked.mean(axis=1)
        lower = np.minimum(checked[:, 0] - self.threshold, middle)
        return np.column_stack([lower, np.maximum(checked[:, -1] + self.threshold, middle)])

    def evaluate(
        self,
        outputs: ArrayLike,
        truth: ArrayLike,
        *,
        keep_top: bool = False,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Return `coverage`, `mean_size` and more, on rows that calibration did not use."""
        if self.task.is_regression:
            intervals = self.predict_interval(outputs)
            return interval_metrics(intervals, as_truth(self.task, truth, rows=len(intervals)))
        sets = self.predict_set(outputs, keep_top=keep_top, seed=seed)
        return set_metrics(sets, as_truth(self.task, truth, rows=len(sets)), self.classes)

    def with_privacy(self, privacy: dict[str, float], *, simulated_noise: bool = False) -> Self:
        """Return a copy that states what the run cost this site."""
        return replace(self, privacy=privacy, simulated_noise=simulated_noise)

    def summary(self) -> dict[str, Any]:
        """Return everything but the task and the table of other levels."""
        omitted = ("task", "alphas", "table")
        described = {name: value for name, value in vars(self).items() if name not in omitted}
        check = self.shift_check and asdict(self.shift_check)
        return {"threshold": self.threshold, **described, "shift_check": check}

    def document(self) -> dict[str, Any]:
        """Return what `save` writes, for a file that holds a calibration among other things."""
        body = {"task": self.task.model_dump(), "alphas": self.alphas, "table": self.table}
        return self.summary() | body

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        """Invert `document`."""
        task, alpha = Task.checked(**saved["task"]), check_fraction(saved["alpha"], "alpha")
        alphas, table = np.array(saved["alphas"], float), np.array(saved["table"], float)
        shapes = (len(alphas), 1), (len(alphas), task.groups)
        if table.shape not in shapes or np.isnan(table).any() or not alphas[0] <= alpha:
            raise InputError("its table of thresholds does not fit its alphas and classes")
        copied = "site", "method", "guarantee", "statement", "stays_at_site", "own_weight"
        return cls(
            task=task,
            alpha=alpha,
            alphas=alphas,
            table=table,
            shift_check=saved["shift_check"] and ShiftCheck(**saved["shift_check"]),
            privacy={name: float(value) for name, value in saved["privacy"].items()},
            simulated_noise=saved["simulated_noise"],
            notes=tuple(saved["notes"]),
            **{name: saved[name] for name in copied},
        )

    def save(self, path: PathLike) -> None:
        write_document(path, "calibration", self.document(), private=self.stays_at_site)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with open_document(path, "calibration") as saved:
            return cls.from_document(saved)
