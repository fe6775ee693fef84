"""A site's calibration of a trained model, and its file."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ....common.conformal.inputs import ClassPositions
from ....common.files.atomic import PathLike
from ....common.files.documents import open_document, write_document
from ....common.tables import ReadOptions, Table, as_table
from ....common.tables.columns import read_labels
from ....common.tables.roles import reading_for
from ....common.validation import Bools
from ...applying import Columns, Predictor, Use, class_columns
from ...calibration import Calibration
from .comparison import Comparison
from .model import TrainedModel

__all__ = ["TrainedCalibration", "load_predictor"]


@dataclass(frozen=True, eq=False, repr=False)
class TrainedCalibration:
    """All that one site needs to go from features to prediction sets.

    Attributes
    ----------
    model : TrainedModel
        The shared model or, with `adapt`, this site's refit of it.
    calibration : Calibration
        The thresholds, their guarantee, and what the run cost.
    rows : tuple of int, or None
        How many of the site's rows trained, and how many calibrated.
    comparison : Comparison or None
        The size of the sets beside training alone, with a `verdict`. Like `rows`, it is left out
        of a file that ε covers.

    Examples
    --------
    >>> import fedcp
    >>> x = np.linspace(-1, 1, 400)
    >>> sites = {"a": {"x": x, "label": np.where(x > 0, "high", "low")}}
    >>> site = fedcp.train(sites, epsilon=8, training_rounds=5, adapt=True, seed=0).sites["a"]
    >>> site
    TrainedCalibration(site='a', model='logistic', adapted, guarantee='exact')
    >>> site.classes, site.predict_set({"x": [0.9]})
    (('high', 'low'), array([[ True, False]]))
    """

    model: TrainedModel
    calibration: Calibration
    rows: tuple[int, int] | None = None
    comparison: Comparison | None = None

    def __repr__(self) -> str:
        own, network = self.calibration, self.model.model.network
        model = f"model={network!r}{', adapted' if self.model.refit else ''}"
        return f"TrainedCalibration(site={own.site!r}, {model}, guarantee={own.guarantee!r})"

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_set`."""
        return self.model.classes

    def predict_set(self, table: Any, *, keep_top: bool = False, seed: int | None = None) -> Bools:
        """Return which classes are in each row's set. A set may be empty.

        Parameters
        ----------
        table : data frame, or mapping from names to columns
        keep_top : bool
            Always include the likeliest class.
        seed : int, optional
            Fixes the draws of a randomised score.

        Returns
        -------
        ndarray of bool, of shape (rows, classes)
        """
        probabilities = self.model.predict_proba(table)
        return self.calibration.predict_set(probabilities, keep_top=keep_top, seed=seed)

    def evaluate(
        self,
        table: Any,
        *,
        label_column: str | None = None,
        keep_top: bool = False,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Measure the model and its sets, on rows that the run did not use.

        Parameters
        ----------
        table, keep_top, seed
            As for `predict_set`. The table holds labels too.
        label_column : str, optional
            Their column, if it is neither the one of training nor `label`.

        Returns
        -------
        dict
            `accuracy`, `coverage`, `mean_size` and more.
        """
        table = as_table(table)
        reading = reading_for(table, ReadOptions(label=label_column), self.calibration.reading)
        labels = read_labels(table, reading, self.classes)
        probabilities = self.model.predict_proba(table)
        metrics = self.calibration.evaluate(
            probabilities, ClassPositions.of(labels), keep_top=keep_top, seed=seed
        )
        return {"accuracy": float(np.mean(probabilities.argmax(axis=1) == labels)), **metrics}

    @property
    def notes(self) -> tuple[str, ...]:
        """The calibration's warnings, and the verdict beside training alone."""
        return self.calibration.notes + ((self.comparison.verdict,) if self.comparison else ())

    def with_privacy(self, privacy: dict[str, float], *, simulated_noise: bool = False) -> Self:
        """Return a copy that states what the run cost this site."""
        calibration = self.calibration.with_privacy(privacy, simulated_noise=simulated_noise)
        model = replace(self.model, simulated_noise=simulated_noise)
        return replace(self, model=model, calibration=calibration)

    def save(self, path: PathLike) -> None:
        """Write the model and its calibration as JSON, whole or not at all.

        Parameters
        ----------
        path : path-like
        """
        body = {"calibration": self.calibration.document(), **self.model.document()}
        if self.calibration.stays_at_site:  # ε covers any other file, and no exact count
            body["rows"] = self.rows
            body["comparison"] = self.comparison and self.comparison.summary()
        version = max(self.calibration.format_version, self.model.format_version)
        private = self.calibration.stays_at_site
        write_document(path, "trained-calibration", body, version=version, private=private)

    @classmethod
    def load(cls, path: PathLike, *, module: str | None = None) -> Self:
        """Open a site's file, such as sites/<site>.json.

        Parameters
        ----------
        path : path-like
        module : str, optional
            A custom model's module, as in training.

        Returns
        -------
        TrainedCalibration
        """
        with open_document(path, "trained-calibration", newest=2) as saved:
            model = TrainedModel.from_document(saved)
            calibration = Calibration.from_document(saved["calibration"])
            if calibration.task != model.problem.task:
                raise ValueError("its model and its calibration are for different tasks")
            rows = saved.get("rows") and (int(saved["rows"][0]), int(saved["rows"][1]))
            sizes = saved.get("comparison")
            comparison = sizes and Comparison(
                float(sizes["size"]),
                float(sizes["alone"]),
                None if sizes["adapted"] is None else float(sizes["adapted"]),
            )
        return cls(model.with_module(module), calibration, rows, comparison)


def load_predictor(path: PathLike) -> Predictor:
    """Open a site's file as `fedcp predict` and `fedcp evaluate` use it.

    In Python, `fedcp.load` is simpler.

    Parameters
    ----------
    path : path-like
        Such as a run's sites/<site>.json.

    Returns
    -------
    Predictor
        Its `predict_table` and `evaluate_table` take a table of features.

    Examples
    --------
    >>> import fedcp, tempfile
    >>> x = np.linspace(-1, 1, 400)
    >>> result = fedcp.train({"a": {"x": x, "label": x > 0}}, epsilon=8, training_rounds=5, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.sites["a"].save(f"{folder}/a.json")
    ...     predictor = load_predictor(f"{folder}/a.json")
    >>> header, rows = predictor.predict_table(as_table({"x": [0.9]}), Use())
    >>> dict(zip(header, *rows))
    {'set': 'True', 'size': 1, 'in_False': 0, 'in_True': 1}
    """
    return _OnFeatures(TrainedCalibration.load(path))


@dataclass(frozen=True)
class _OnFeatures:
    saved: TrainedCalibration

    @property
    def calibration(self) -> Calibration:
        return self.saved.calibration

    def predict_table(self, table: Table, use: Use) -> Columns:
        trained = self._prepared(use)
        return class_columns(trained.calibration, trained.model.predict_proba(table), use)

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        trained = self._prepared(use)
        metrics = trained.evaluate(
            table, label_column=use.reading.label, keep_top=use.keep_top, seed=use.seed
        )
        return trained.calibration.targets() | metrics

    def _prepared(self, use: Use) -> TrainedCalibration:
        calibration = self.saved.calibration
        return TrainedCalibration(
            self.saved.model.with_module(use.module),
            calibration if use.alpha is None else calibration.at_alpha(use.alpha),
        )
