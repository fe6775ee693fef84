"""A site's finished calibration: thresholds, what they promise, and the sets they give."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..common.conformal.cutoffs import cutoff_metrics, least_risk
from ..common.conformal.estimators import outputs_of
from ..common.conformal.inputs import as_probabilities, class_position, from_risks, is_one_column
from ..common.conformal.metrics import interval_metrics, set_metrics, shares_by, sharpness_metrics
from ..common.conformal.rows import as_case_groups, as_truth
from ..common.conformal.scores import as_outputs, class_scores
from ..common.conformal.shapes import ErrorShape
from ..common.conformal.task import Task
from ..common.errors import InputError
from ..common.files.atomic import PathLike
from ..common.files.documents import open_document, write_document
from ..common.tables.options import checked_reading
from ..common.validation import Bools, Floats, Ints, as_vector, check_fraction
from .fingerprints import Fingerprint, warn_if_seen
from .reweighting import LabelWeights

__all__ = ["Calibration", "ShiftCheck"]

_PLAIN_FIELDS = "site", "method", "guarantee", "statement", "stays_at_site", "own_weight"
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
class Calibration:
    """One site's thresholds, as `simulate` returns them and `load` opens them.

    Attributes
    ----------
    alpha : float
        The share of cases that may be missed.
    class_alpha : dict
        The α of each class that has its own.
    positive : str or None
        The class that a cut-off catches. With `rules_in`, there is a second cut-off.
    alphas, table, floors : ndarray
        For each of `alphas`, a row of thresholds, and of the coverage that each keeps whatever
        other parties did. It has a column for each declared group, and within it for each class.
    adaptation : LabelWeights, ErrorShape or None
        The site's own score, from `adapt`. With classes, each candidate label has a threshold,
        and coverage is over all classes together. For regression, a threshold scales the shape.
    guarantee, statement : str
        The promise: exact, high-probability, approximate or heuristic; and that in words.
    stays_at_site : bool
        Whether the thresholds depend on exact rows, which no ε covers.
    own_weight : float or None
        How far the thresholds rest on the site's own rows, from 0 to 1.
    shift_check : ShiftCheck or None
    privacy : dict
        What the run cost this site.
    notes : tuple of str
        Warnings for the site's owner.

    Examples
    --------
    >>> import fedcp
    >>> risks = np.arange(1, 40) / 40
    >>> site = {"a": (risks, np.where(risks > 0.5, "died", "lived"))}
    >>> result = fedcp.simulate(site, positive="died", sensitivity=0.9, method="local")
    >>> calibration = result.sites["a"]
    >>> round(calibration.cutoff, 3), calibration.predict_flag([0.5, 0.55])
    (0.55, array([False,  True]))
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

    def __repr__(self) -> str:
        shown = f"threshold={self.threshold:.4g}"
        if self.positive is not None:
            shown = f"positive={self.positive!r}, cutoff={np.asarray(self.cutoff).round(4)}"
        return f"Calibration(site={self.site!r}, {shown}, guarantee={self.guarantee!r})"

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

    def predict_proba(self, probabilities: ArrayLike) -> Floats:
        """Return the probabilities for this site's label mix; without `adapt`, the model's own.

        They are estimates, and no guarantee covers them.

        Parameters
        ----------
        probabilities
            As for `predict_set`.

        Returns
        -------
        ndarray of shape (rows, classes)
        """
        return self._posterior(self._probabilities(probabilities))

    def predict_set(
        self,
        probabilities: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        keep_top: bool = False,
        seed: int | None = None,
    ) -> Bools:
        """Return which classes are in each row's set. A set may be empty.

        Parameters
        ----------
        probabilities : array-like of shape (rows, classes)
            A data frame's columns are matched by name. Where the calibration knows the positive
            class, its risks alone will do.
        groups : array-like of shape (rows,), optional
            Each row's group, if the calibration has groups.
        keep_top : bool
            Always include the likeliest class.
        seed : int, optional
            Fixes the draws of a randomised score.

        Returns
        -------
        ndarray of bool, of shape (rows, classes)
        """
        checked, rng = self._probabilities(probabilities), np.random.default_rng(seed)
        kinds, thresholds = self._kinds(groups, checked), self._at_levels(self.table)
        sets = np.empty(checked.shape, dtype=bool)
        step = max(2**16 // checked.shape[1], 1)  # the scores of one chunk stay in the cache
        for start in range(0, len(checked), step):
            chunk = slice(start, start + step)
            limits = thresholds[kinds[chunk]] if self.groups else thresholds.squeeze()
            np.less_equal(self._scores(checked[chunk], rng), limits, out=sets[chunk])
        if keep_top:
            sets[np.arange(len(sets)), self._posterior(checked).argmax(axis=1)] = True
        return sets

    def predict_flag(self, probabilities: ArrayLike, *, groups: ArrayLike | None = None) -> Bools:
        """Return which cases reach the cut-off.

        Parameters
        ----------
        probabilities, groups
            As for `predict_set`.

        Returns
        -------
        ndarray of bool, of shape (rows,)
        """
        if self.positive is None:
            raise InputError("this calibration has no cut-off; calibrate with a sensitivity")
        return self.predict_set(probabilities, groups=groups)[:, self.classes.index(self.positive)]

    def predict_p(
        self, probabilities: ArrayLike, *, groups: ArrayLike | None = None, seed: int | None = None
    ) -> Floats:
        """Return each class's p-value: it is in the set at level α just if that exceeds α.

        The values are rounded up to the stored `alphas`, and share the calibration's guarantee.

        Parameters
        ----------
        probabilities, groups, seed
            As for `predict_set`.

        Returns
        -------
        ndarray of shape (rows, classes)
        """
        checked = self._probabilities(probabilities)
        if self.guarantee == "high-probability" or len(self.alphas) <= len(self.class_alpha) + 1:
            raise InputError(
                "p-values need a threshold at every alpha, which the methods auto, histogram and "
                "local give, in their approximate mode"
            )
        scores = self._scores(checked, np.random.default_rng(seed))
        kinds, levels = self._kinds(groups, checked), np.append(self.alphas, 1.0)
        table = self.table.reshape(len(self.alphas), max(len(self.groups), 1), -1)
        table = np.broadcast_to(table, (*table.shape[:2], len(self.classes)))
        values = np.empty_like(scores)
        for kind, label in np.ndindex(table.shape[1:]):
            rows, falling = kinds == kind, np.maximum.accumulate(table[::-1, kind, label])[::-1]
            values[rows, label] = levels[(-falling).searchsorted(-scores[rows, label], "right")]
        return values

    def predict_interval(
        self, predictions: ArrayLike, *, groups: ArrayLike | None = None
    ) -> Floats:
        """Return each row's lower and upper end. Ends that would cross meet halfway.

        Parameters
        ----------
        predictions : array-like of shape (rows,), or (rows, 2) for the score cqr
        groups : array-like of shape (rows,), optional
            Each row's group, if the calibration has groups.

        Returns
        -------
        ndarray of shape (rows, 2)
        """
        if not self.task.is_regression:
            raise InputError("this is a classification calibration; use predict_set")
        checked = self._outputs(predictions)
        radius, middle = self.thresholds[self._kinds(groups, checked)], checked.mean(axis=1)
        below = above = radius
        if isinstance(self.adaptation, ErrorShape):
            below, above = radius * self.adaptation.distances(middle)
        lower = np.minimum(checked[:, 0] - below, middle)
        intervals = np.column_stack([lower, np.maximum(checked[:, -1] + above, middle)])
        return intervals.clip(*self.task.target_bounds) if self.task.target_bounds else intervals

    def evaluate(
        self,
        outputs: ArrayLike,
        truth: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        keep_top: bool = False,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Measure the sets or intervals, on rows that calibration did not use.

        Parameters
        ----------
        outputs : array-like
            Probabilities or predictions.
        truth : array-like of shape (rows,)
            Labels or targets.
        groups, keep_top, seed
            As for `predict_set`.

        Returns
        -------
        dict
            `coverage`, `mean_size` and more. A cut-off adds `sensitivity`, `specificity`, `ppv`,
            `npv` and `flagged_share`, each with an interval such as `ppv_interval`.
            Intervals add `interval_score`, `fifth_coverage` and `worst_fifth_coverage`.
        """
        checked = self._outputs(outputs)
        if self.estimator is not None:
            bare = replace(self, estimator=None)
            return bare.evaluate(checked, truth, groups=groups, keep_top=keep_top, seed=seed)
        known, kinds = as_truth(self.task, truth, rows=len(checked)), self._kinds(groups, checked)
        if self.task.is_regression:
            intervals = self.predict_interval(checked, groups=groups)
            metrics = interval_metrics(intervals, known)
            metrics |= sharpness_metrics(intervals, known, checked.mean(axis=1), self.alpha)
            covered = (intervals[:, 0] <= known) & (known <= intervals[:, 1])
        else:
            sets = self.predict_set(checked, groups=groups, keep_top=keep_top, seed=seed)
            metrics = set_metrics(sets, known, self.classes)
            covered = sets[np.arange(len(sets)), np.asarray(known, dtype=np.int64)]
        warn_if_seen(self.fingerprint, checked, known)
        if self.groups:
            metrics["group_coverage"] = shares_by(covered, kinds, self.groups)
        if self.positive is not None:
            flags, ruled_in = self.decisions(checked, groups=groups)
            cases = known == self.classes.index(self.positive)
            metrics |= cutoff_metrics(flags, cases, ruled_in)
            if self.groups:
                metrics["group_sensitivity"] = shares_by(flags[cases], kinds[cases], self.groups)
        return metrics

    def decisions(
        self, probabilities: ArrayLike, *, groups: ArrayLike | None = None
    ) -> tuple[Bools, Bools | None]:
        """Return which cases are flagged and, with a specificity, which of those are ruled in.

        Parameters
        ----------
        probabilities, groups
            As for `predict_set`.

        Returns
        -------
        flagged : ndarray of bool
            The other cases are ruled out.
        ruled_in : ndarray of bool, or None
        """
        flags = self.predict_flag(probabilities, groups=groups)
        if not self.rules_in:
            return flags, None
        return flags, flags & (self.predict_set(probabilities, groups=groups).sum(axis=1) == 1)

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

    def summary(self) -> dict[str, Any]:
        """Return what a report shows: all but the task, and the tables of other levels."""
        fields = [*_PLAIN_FIELDS, "alpha", "privacy", "simulated_noise", "notes", "floor"]
        if self.table.shape[1] > 1:
            fields += "thresholds", "class_alpha"
        if self.positive is not None:
            fields += "positive", "rules_in", "cutoff", "rule_in_cutoff"
        check = self.shift_check and asdict(self.shift_check)
        values = {name: getattr(self, name) for name in fields}
        if self.adaptation:
            values["adaptation"] = self.adaptation.model_dump()
        described = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        return {"threshold": self.threshold, **described, "shift_check": check}

    @property
    def format_version(self) -> int:
        """The oldest version of the file that can hold this calibration."""
        if self.adaptation or self.task.target_bounds or self.task.training_mix:
            return 3
        return 2 if self.class_alpha or self.positive is not None or self.groups else 1

    def document(self) -> dict[str, Any]:
        """Return what `save` writes, for a file that holds a calibration among other things."""
        kept = "alphas", "table", "floors", "columns", "reading", "label_counts"
        body = {"task": self.task.model_dump()} | {name: getattr(self, name) for name in kept}
        return self.summary() | body | {"fingerprint": [f"{key:x}" for key in self.fingerprint]}

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        """Invert `document`."""
        task, alpha = Task.checked(**saved["task"]), check_fraction(saved["alpha"], "alpha")
        alphas, table = np.array(saved["alphas"], float), np.array(saved["table"], float)
        floors = None if saved.get("floors") is None else np.array(saved["floors"], float)
        positive, widths = saved.get("positive"), (task.cells, task.cells // task.groups)
        if (
            table.shape not in [(len(alphas), width) for width in widths[: 1 if positive else 2]]
            or np.isnan(table).any()
            or not alphas[0] <= alpha
            or (floors is not None and floors.shape != table.shape)
            or positive not in (None, *task.classes)
        ):
            raise InputError("its table of thresholds does not fit its alphas and classes")
        adaptation = None
        if "adaptation" in saved:
            kind = ErrorShape if task.is_regression else LabelWeights
            adaptation = kind.checked(**saved["adaptation"])
            if not adaptation.suits(task):
                raise InputError("its adaptation does not fit its task")
        return cls(
            adaptation=adaptation,
            task=task,
            alpha=alpha,
            alphas=alphas,
            table=table,
            floors=floors,
            positive=positive,
            rules_in=bool(saved.get("rules_in")),
            shift_check=saved["shift_check"] and ShiftCheck(**saved["shift_check"]),
            privacy={name: float(value) for name, value in saved["privacy"].items()},
            simulated_noise=saved["simulated_noise"],
            notes=tuple(saved["notes"]),
            label_counts=tuple(max(int(n), 0) for n in saved.get("label_counts", ())),
            columns=tuple(map(str, saved.get("columns", ()))),
            reading=checked_reading(saved.get("reading", {})),
            fingerprint=tuple(int(key, 16) % 2**64 for key in saved.get("fingerprint", ())),
            **{name: saved[name] for name in _PLAIN_FIELDS},
        ).at_alpha(alpha, saved.get("class_alpha"))

    def save(self, path: PathLike) -> None:
        """Write this calibration as JSON, whole or not at all.

        Parameters
        ----------
        path : path-like
        """
        body, version = self.document(), self.format_version
        write_document(path, "calibration", body, version=version, private=self.stays_at_site)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a site's file.

        Parameters
        ----------
        path : path-like

        Returns
        -------
        Calibration
        """
        with open_document(path, "calibration", newest=3) as saved:
            return cls.from_document(saved)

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

    def _kinds(self, groups: ArrayLike | None, outputs: Floats) -> Ints:
        return as_case_groups(self.task, groups, rows=len(outputs))

    def _scores(self, probabilities: Floats, rng: np.random.Generator) -> Floats:
        if isinstance(self.adaptation, LabelWeights):
            return self.adaptation.scores(probabilities)
        return class_scores(self.task, probabilities, rng)

    def _posterior(self, probabilities: Floats) -> Floats:
        if isinstance(self.adaptation, LabelWeights):
            return self.adaptation.adapted(probabilities)
        return probabilities

    def _probabilities(self, given: ArrayLike) -> Floats:
        if self.task.is_regression:
            raise InputError("this is a regression calibration; use predict_interval")
        return self._outputs(given)

    def _outputs(self, given: ArrayLike) -> Floats:
        given = given if self.estimator is None else outputs_of(self.estimator, given)
        if self.task.is_regression:
            return as_outputs(self.task, given)
        positive = self.positive or self.reading.get("positive")
        if positive is not None and is_one_column(given):
            return from_risks(as_vector(given, "risks"), positive, self.classes)
        return as_probabilities(given, self.columns or self.classes)
