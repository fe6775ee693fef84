"""The sets, flags and intervals that a calibration gives, and how well they do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.conformal.cutoffs import cutoff_metrics
from ...common.conformal.metrics import interval_metrics, set_metrics, shares_by, sharpness_metrics
from ...common.conformal.rows import as_truth
from ...common.conformal.scores import class_scores
from ...common.conformal.shapes import ErrorShape
from ...common.errors import InputError
from ...common.validation import Bools, Floats, Ints
from ..fingerprints import warn_if_seen
from .inputs import given_rows
from .reweighting import LabelWeights
from .saving import SavedThresholds

__all__ = ["Calibration"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration(SavedThresholds):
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

    def __repr__(self) -> str:
        shown = f"threshold={self.threshold:.4g}"
        if self.positive is not None:
            shown = f"positive={self.positive!r}, cutoff={np.asarray(self.cutoff).round(4)}"
        return f"Calibration(site={self.site!r}, {shown}, guarantee={self.guarantee!r})"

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
        if self.task.is_regression:
            raise InputError("this is a regression calibration; use predict_interval")
        return self._posterior(given_rows(self, probabilities, ()).outputs)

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
            class, its risks alone will do. So will a whole table, laid out like the one that was
            calibrated on; all its rows are used.
        groups : array-like of shape (rows,), optional
            Each row's group, if the calibration has groups and the table does not hold them.
        keep_top : bool
            Always include the likeliest class.
        seed : int, optional
            Fixes the draws of a randomised score.

        Returns
        -------
        ndarray of bool, of shape (rows, classes)
        """
        checked, kinds = self._classified(probabilities, groups)
        thresholds, rng = self._at_levels(self.table), np.random.default_rng(seed)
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
        checked, kinds = self._classified(probabilities, groups)
        if self.guarantee == "high-probability" or len(self.alphas) <= len(self.class_alpha) + 1:
            raise InputError(
                "p-values need a threshold at every alpha, which the methods auto, histogram and "
                "local give, in their approximate mode"
            )
        scores = self._scores(checked, np.random.default_rng(seed))
        levels = np.append(self.alphas, 1.0)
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
            Or a whole table, laid out like the one that was calibrated on.
        groups : array-like of shape (rows,), optional
            As for `predict_set`.

        Returns
        -------
        ndarray of shape (rows, 2)
        """
        if not self.task.is_regression:
            raise InputError("this is a classification calibration; use predict_set")
        rows = given_rows(self, predictions, groups)
        checked = rows.outputs
        radius, middle = self.thresholds[rows.kinds(self.task)], checked.mean(axis=1)
        below = above = radius
        if isinstance(self.adaptation, ErrorShape):
            below, above = radius * self.adaptation.distances(middle)
        lower = np.minimum(checked[:, 0] - below, middle)
        intervals = np.column_stack([lower, np.maximum(checked[:, -1] + above, middle)])
        return intervals.clip(*self.task.target_bounds) if self.task.target_bounds else intervals

    def evaluate(
        self,
        outputs: ArrayLike,
        truth: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        keep_top: bool = False,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Measure the sets or intervals, on rows that calibration did not use.

        Parameters
        ----------
        outputs : array-like
            Probabilities or predictions, or a table as for `predict_set`.
        truth : array-like of shape (rows,), optional
            Labels or targets. Such a table may hold them.
        groups, keep_top, seed
            As for `predict_set`.

        Returns
        -------
        dict
            `coverage`, `mean_size` and more. A cut-off adds `sensitivity`, `specificity`, `ppv`,
            `npv` and `flagged_share`, each with an interval such as `ppv_interval`.
            Intervals add `interval_score`, `fifth_coverage` and `worst_fifth_coverage`.
        """
        rows = given_rows(self, outputs, groups, need_truth=truth is None)
        checked, groups, truth = rows.outputs, rows.groups, rows.truth if truth is None else truth
        if truth is None:
            raise InputError("evaluate needs the truth, or a table with a label or target column")
        if self.estimator is not None:
            bare = replace(self, estimator=None)
            return bare.evaluate(checked, truth, groups=groups, keep_top=keep_top, seed=seed)
        known, kinds = as_truth(self.task, truth, rows=len(checked)), rows.kinds(self.task)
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

    def _scores(self, probabilities: Floats, rng: np.random.Generator) -> Floats:
        if isinstance(self.adaptation, LabelWeights):
            return self.adaptation.scores(probabilities)
        return class_scores(self.task, probabilities, rng)

    def _posterior(self, probabilities: Floats) -> Floats:
        if isinstance(self.adaptation, LabelWeights):
            return self.adaptation.adapted(probabilities)
        return probabilities

    def _classified(self, given: ArrayLike, groups: ArrayLike | None) -> tuple[Floats, Ints]:
        if self.task.is_regression:
            raise InputError("this is a regression calibration; use predict_interval")
        rows = given_rows(self, given, groups)
        return rows.outputs, rows.kinds(self.task)
