"""What every tracker does: stream, run, tune, save and resume."""

import functools
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ....common.errors import InputError
from ....common.files.atomic import PathLike
from ....common.files.documents import open_document, write_document
from ....common.validation import (
    Bools,
    Floats,
    as_floats,
    as_vector,
    check_count,
    check_fraction,
    check_positive,
)
from ..inputs import (
    LARGEST,
    as_features,
    as_stream,
    column_names,
    fitted_columns,
    forget,
    keep_names,
)
from ..kernels import around
from ..saving import restore_names, restoring
from .diagnostics import check_decay
from .scorecasters import Forecaster
from .streams import TrackerState
from .tuning import Trials, grid_unit, search

__all__ = ["OnlineTracker", "Params", "check_size", "checked_rate"]

Params = dict[str, Any]

_KIND = "online-tracker"
_CALLABLE = "callable"


class OnlineTracker(BaseEstimator):
    """Base of the trackers. `OnlineTracker.load` opens a saved tracker of any class.

    A tracker starts at its first use; `fit` is optional. From then on `settings_` holds the
    settings in force, and each tunable one is also an attribute, such as `learning_rate_`.

    Examples
    --------
    >>> from fedcp.client.calibrators import ScalarQuantileTracker
    >>> tracker = ScalarQuantileTracker(learning_rate=1.0)
    >>> tracker.update(2.0).predict(), tracker.n_steps_, tracker.coverage_
    (1.9, 1, 0.0)
    """

    guarantee: ClassVar[str] = (
        "approximate: the share of covered steps is steered to 1 − α; no single step is guaranteed"
    )
    _takes_features: ClassVar[bool] = False
    _tunable: ClassVar[tuple[str, ...]] = ("learning_rate",)

    settings_: Params
    n_features_in_: int
    _stream: TrackerState | None = None
    _tuned: Params | None = None
    _pending: Floats | None = None  # the features given to `predict`, until `update`

    def predict(self, features: ArrayLike | None = None) -> float:
        """Return the threshold for the next score.

        Parameters
        ----------
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.

        Returns
        -------
        float
            The set holds every label whose score is at most this.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker(learning_rate=1.0).predict()
        1.0
        """
        stream = self._stream
        if features is None and stream is not None and stream.upcoming is not None:
            return stream.upcoming
        row = None if features is None else self._row(features)
        threshold = self._stream_for(0 if row is None else len(row)).step(math.nan, row)
        self._pending = row
        return threshold

    def update(self, score: float | None, features: ArrayLike | None = None) -> Self:
        """Learn from one score.

        Parameters
        ----------
        score : float or None
            A missing one (NaN or None) changes nothing.
        features : array-like, optional
            By default, those just given to `predict`.

        Returns
        -------
        Self
            The tracker, one step on.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker(learning_rate=1.0).update(2.0).predict()
        1.9
        """
        value = score if isinstance(score, float) and abs(score) <= LARGEST else _as_score(score)
        row = self._pending if features is None else self._row(features)
        if row is not None or not math.isnan(value):
            self._stream_for(0 if row is None else len(row)).step(value, row)
            self._pending = None
        return self

    def run(self, scores: ArrayLike, features: ArrayLike | None = None) -> Floats:
        """Take a step for each score, carrying on from the present state.

        Parameters
        ----------
        scores : array-like of shape (steps,)
            The scores in order, with NaN for a missing one.
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.

        Returns
        -------
        ndarray of shape (steps,)
            The threshold issued before each score.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker(learning_rate=1.0).run([2.0, 0.0])
        array([1. , 1.9])
        """
        values = as_stream(scores)
        rows = self._rows(features, len(values))
        thresholds = self._stream_for(rows.shape[1]).run(values, rows)
        self._pending = None
        return thresholds

    def predict_interval(self, predictions: ArrayLike, features: ArrayLike | None = None) -> Floats:
        """Return intervals for the next step, where the score is |y − prediction|.

        Parameters
        ----------
        predictions : float or array-like
            The forecasts.
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.

        Returns
        -------
        ndarray of shape (rows, 2)
            A negative threshold means an empty set, which is given as the prediction alone.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker(learning_rate=1.0).predict_interval(10.0)
        array([[ 9., 11.]])
        """
        centres = as_vector(np.atleast_1d(as_floats(predictions, "predictions")), "predictions")
        return around(centres, max(self.predict(features), 0.0))

    def predict_set(self, scores: ArrayLike, features: ArrayLike | None = None) -> Bools:
        """Return which candidates the next set holds.

        Parameters
        ----------
        scores : array-like
            Each candidate's score.
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.

        Returns
        -------
        ndarray of bool
            True for each candidate in the set.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker(learning_rate=1.0).predict_set([0.5, 1.5])
        array([ True, False])
        """
        return as_floats(scores, "scores") <= self.predict(features)

    def fit(
        self,
        scores: ArrayLike,
        features: ArrayLike | None = None,
        *,
        grid: Mapping[str, Iterable[Any]] | None = None,
        widen: bool = True,
    ) -> Self:
        """Tune the settings left at None on validation scores, and restart the stream.

        The lowest pinball loss wins, among the settings whose coverage is within 0.01 of the
        target. With fewer than a few hundred scores, do without tuning.

        Parameters
        ----------
        scores : array-like of shape (steps,)
            The scores in order, with NaN for a missing one.
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.
        grid : mapping, optional
            Other values to try for any setting, as {"decay": [0, 0.6]}.
        widen : bool
            False gives the paper's tuning. Otherwise its grid moves to the scale of the scores,
            grows past an edge that holds the best value, and tries standardised scores too. A
            setting must also recover: over the last 100/α scores at 10, 1 and 0.1 times their size,
            its misses must be within a third of those due, or else come nearest.

        Returns
        -------
        Self
            The tuned tracker. `trials_` lists each trial.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> tracker = ScalarQuantileTracker().fit(np.ones(50), grid={"learning_rate": [0.1]})
        >>> tracker.learning_rate_, tracker.n_steps_
        (0.1, 0)
        """
        values = as_stream(scores)
        rows, present = as_features(features, len(values), intercept=False), ~np.isnan(values)
        values, rows = values[present], rows[present]
        if not len(values):
            raise InputError("tuning needs scores, and there are none that are not missing")
        given, chosen = self._given(), self._checked_grid(grid or {})
        grids = [
            {name: axis for name, axis in axes.items() if given[name] is None} | chosen
            for axes in self._grids(values, widen)
        ]
        self._check_features(rows.shape[1])

        def start(trial: Params) -> tuple[Params, TrackerState]:
            settings = self._checked(given | trial)
            return settings, self._new_stream(settings, rows.shape[1])

        trials = Trials(start, values, rows)
        self._tuned, self.trials_ = search(
            trials.loss_and_coverage,
            *grids,
            alpha=self._checked(given)["alpha"],
            steps=len(values),
            widen=widen,
            shift_error=trials.shift_error if widen else None,
        )
        self._start(given | self._tuned, rows.shape[1])
        keep_names(self, column_names(features))
        return self

    def conformalize(self, scores: ArrayLike, features: ArrayLike | None = None) -> Self:
        """Tune on past scores and then run over them, to be ready for the step that follows.

        Parameters
        ----------
        scores : array-like of shape (steps,)
            The scores in order, with NaN for a missing one.
        features : array-like, optional
            What is known before each score. Only `LinearQuantileTracker` takes these.

        Returns
        -------
        Self
            The tracker, just after the last score.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker().conformalize(np.arange(50) % 7).n_steps_
        50
        """
        self.fit(scores, features).run(scores, features)
        return self

    def reset(self) -> Self:
        """Forget the stream, and keep the tuned settings.

        Returns
        -------
        Self
            The tracker, before its first step.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker().update(2.0).reset().n_steps_
        0
        """
        if self._stream is not None:
            self._start(self._given() | (self._tuned or {}), self.n_features_in_)
        return self

    def set_params(self, **params: Any) -> Self:
        """Change settings. This forgets the stream and the tuning.

        Parameters
        ----------
        **params : dict
            The constructor's arguments.

        Returns
        -------
        Self
            The tracker, not yet started.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker().set_params(alpha=0.2)
        ScalarQuantileTracker(alpha=0.2)
        """
        super().set_params(**params)
        if params:
            forget(self)
            self._stream = self._tuned = self._pending = None
        return self

    @property
    def n_steps_(self) -> int:
        """The number of scores seen, without the missing ones."""
        return int(self._array("counts")[0])

    @property
    def coverage_(self) -> float:
        """The share of those scores that were at most their threshold."""
        return 1 - float(self._array("counts")[1]) / self.n_steps_ if self.n_steps_ else math.nan

    def get_state(self) -> dict[str, Any]:
        """Return a copy of all that `from_state` needs, as plain values and arrays.

        Returns
        -------
        dict
            It holds recent scores as they are, so keep it at the site.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> ScalarQuantileTracker().get_state()["tracker"]
        'ScalarQuantileTracker'
        """
        state = {
            "tracker": type(self).__name__,
            "state_version": 1,
            "guarantee": self.guarantee,
            "params": _without_code(self._given()),
            "tuned": None if self._tuned is None else dict(self._tuned),
        }
        if self._stream is None:
            self._checked(self._given())
            return state
        if hasattr(self, "feature_names_in_"):  # version 1 would take them by position
            state |= {"state_version": 2, "feature_names": list(self.feature_names_in_)}
        return state | {
            "settings": _without_code(self.settings_),
            "features": self.n_features_in_,
            "pending": None if self._pending is None else self._pending.copy(),
            "stream": self._stream.get_state(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], *, scorecaster: Forecaster | None = None) -> Self:
        """Resume a tracker exactly.

        Parameters
        ----------
        state : mapping
            What `get_state` returned.
        scorecaster : callable, optional
            The one that the saved tracker used, since code is never saved.

        Returns
        -------
        OnlineTracker
            A tracker of the saved class.

        Examples
        --------
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> OnlineTracker.from_state(ScalarQuantileTracker().update(2.0).get_state()).n_steps_
        1
        """
        with restoring(cls, state, "state_version", newest=2):
            tracker = cls._named(state["tracker"])(**_with_code(state["params"], scorecaster))
            tracker._tuned = None if state["tuned"] is None else dict(state["tuned"])
            if "settings" in state:
                count = check_count(state["features"], "features", least=0, most=1_000_000)
                stream = tracker._start(_with_code(state["settings"], scorecaster), count)
                stream.set_state(state["stream"])
                if state["state_version"] == 2:
                    restore_names(tracker, state["feature_names"], count)
                if state["pending"] is not None:
                    tracker._pending = as_vector(state["pending"], "pending", rows=count).copy()
        return tracker

    def save(self, path: PathLike) -> None:
        """Write the state as JSON. It holds recent scores, so only its owner may read it.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> with TemporaryDirectory() as folder:
        ...     ScalarQuantileTracker().save(f"{folder}/tracker.json")
        """
        state = self.get_state()
        write_document(path, _KIND, state, version=state["state_version"], private=True)

    @classmethod
    def load(cls, path: PathLike, *, scorecaster: Forecaster | None = None) -> Self:
        """Resume a tracker from a file that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file.
        scorecaster : callable, optional
            The one that the saved tracker used, since code is never saved.

        Returns
        -------
        OnlineTracker
            A tracker of the saved class.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from fedcp.client.calibrators import ScalarQuantileTracker
        >>> with TemporaryDirectory() as folder:
        ...     ScalarQuantileTracker(0.2).save(f"{folder}/tracker.json")
        ...     OnlineTracker.load(f"{folder}/tracker.json")
        ScalarQuantileTracker(alpha=0.2)
        """
        with open_document(path, _KIND, newest=2) as document:
            name, params = document["tracker"], dict(document["params"])
        # These two faults are the caller's, so they are not reported as damage to the file.
        cls._named(name)
        _with_code(params, scorecaster)
        with open_document(path, _KIND, newest=2) as document:
            return cls.from_state(document, scorecaster=scorecaster)

    def _given(self) -> Params:
        """Return `get_params()`, which itself takes as long as 10,000 compiled steps."""
        tracker_class: type = type(self)
        return {name: getattr(self, name) for name in _parameter_names(tracker_class)}

    def _checked(self, given: Params) -> Params:
        """Return valid settings, with defaults in place of None."""
        raise NotImplementedError

    def _new_stream(self, settings: Params, features: int) -> TrackerState:
        """Return the state before the first score."""
        raise NotImplementedError

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        """Return the paper's grid, for scores measured in `unit`."""
        raise NotImplementedError

    def _grids(self, scores: Floats, widen: bool) -> list[dict[str, Sequence[Any]]]:
        """Return the grids to search, each on its own."""
        return [self._grid(scores, grid_unit(scores) if widen else 1.0)]

    @classmethod
    def _named(cls, name: Any) -> type[Self]:
        classes = [cls]
        for candidate in classes:
            if candidate.__name__ == name:
                return candidate
            classes.extend(candidate.__subclasses__())
        raise InputError(f"the saved tracker is a {name!r}, which is not a {cls.__name__}")

    def _checked_grid(self, grid: Mapping[str, Iterable[Any]]) -> dict[str, Sequence[Any]]:
        given = self._given()
        axes: dict[str, Sequence[Any]] = {}
        for name, values in grid.items():
            if name == "alpha" or name not in given:
                raise InputError(f"{type(self).__name__} has no setting {name!r} to tune")
            axes[name] = list(values) if isinstance(values, Iterable) else []
            if not axes[name] or not all(
                isinstance(v, int | float | np.number) for v in axes[name]
            ):
                raise InputError(f"the grid for {name} must be a list of numbers, not {values!r}")
        return axes

    def _check_features(self, count: int) -> None:
        if count and not self._takes_features:
            raise InputError(f"{type(self).__name__} takes no features; LinearQuantileTracker does")

    def _start(self, given: Params, features: int) -> TrackerState:
        self._check_features(features)
        settings = self._checked(given)
        self._stream, self._pending = self._new_stream(settings, features), None
        self.settings_, self.n_features_in_ = settings, features
        for name in self._tunable:
            setattr(self, f"{name}_", settings[name])
        return self._stream

    def _stream_for(self, features: int) -> TrackerState:
        if self._stream is None:
            return self._start(self._given(), features)
        if features != self.n_features_in_:
            raise InputError(
                f"this tracker takes {self.n_features_in_} features a step, and got {features}"
            )
        return self._stream

    def _rows(self, features: Any, steps: int) -> Floats:
        """Match named features to those of earlier steps. The first names given are kept."""
        rows = as_features(fitted_columns(self, features, "features"), steps, intercept=False)
        self._stream_for(rows.shape[1])
        if not hasattr(self, "feature_names_in_"):
            keep_names(self, column_names(features))
        return rows

    def _row(self, features: Any) -> Floats:
        if hasattr(features, "to_frame") and hasattr(features, "index"):  # a row of a data frame
            features = features.to_frame().T
        elif len(getattr(features, "shape", ())) != 2 or features.shape[0] != 1:
            features = as_floats(features, "features").reshape(1, -1)
        return self._rows(features, 1)[0].copy()

    def _array(self, name: str) -> Floats:
        if self._stream is None:
            raise NotFittedError("this tracker has not started; call fit, run or predict first")
        return self._stream.arrays[name]


@functools.cache
def _parameter_names(tracker_class: type) -> tuple[str, ...]:
    return tuple(inspect.signature(tracker_class).parameters)


def checked_rate(given: Params, default: float) -> Params:
    """Return the valid α, learning rate and decay, which every tracker has."""
    rate = default if given["learning_rate"] is None else given["learning_rate"]
    return {
        "alpha": check_fraction(given["alpha"], "alpha"),
        "learning_rate": check_size(rate, "learning_rate"),
        "decay": check_decay(given["decay"]),
    }


def check_size(value: Any, name: str) -> float:
    """Return a positive setting that multiplies scores."""
    if check_positive(value, name) > LARGEST:
        raise InputError(f"{name} must be at most {LARGEST:g}, not {value!r}")
    return float(value)


def _as_score(value: Any) -> float:
    """Convert one score. None is a missing one."""
    try:
        score = as_floats(value, "score").item()
    except (TypeError, ValueError, OverflowError):
        score = math.inf
    if abs(score) > LARGEST:
        raise InputError(
            f"cannot update with {value!r}; a score is a number within ±{LARGEST:g}, or NaN"
        )
    return score


def _without_code(settings: Params) -> Params:
    return {
        name: _CALLABLE if callable(value) else np.asarray(value).tolist()
        for name, value in settings.items()
    }


def _with_code(settings: Mapping[str, Any], scorecaster: Forecaster | None) -> Params:
    if "scorecaster" not in settings or settings["scorecaster"] != _CALLABLE:
        if scorecaster is not None:
            raise InputError("the saved tracker used no callable, so it takes no scorecaster")
        return dict(settings)
    if not callable(scorecaster):
        raise InputError("the saved tracker used a callable; pass it again as scorecaster=")
    return {**settings, "scorecaster": scorecaster}
