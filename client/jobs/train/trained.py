"""A trained model, a site's calibration of it, and their files."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....common.conformal.inputs import ClassPositions
from ....common.errors import InputError
from ....common.files.atomic import PathLike
from ....common.files.documents import open_document, write_document
from ....common.tables import ReadOptions, Table, as_table
from ....common.tables.columns import read_labels
from ....common.training.features import encode
from ....common.training.model import Model, Problem, softmax
from ....common.training.modules import require_torch
from ....common.validation import Bools, Floats
from ...applying import Columns, Predictor, Use, class_columns
from ...calibration import Calibration
from .rows import read_features

if TYPE_CHECKING:
    from .custom import CustomModule

__all__ = ["TrainedCalibration", "TrainedModel", "load_predictor"]

_CHUNK = 4096  # rows


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A table here is a data frame, or a mapping from names to columns. Only a custom model needs
    torch."""

    problem: Problem
    model: Model
    custom: "CustomModule | None" = field(default=None, repr=False)
    simulated_noise: bool = False  # a seeded run's model, which is not private

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_proba`."""
        return self.problem.task.classes

    def predict_proba(self, table: Any) -> Floats:
        """Return each row's probability of each class: (rows, classes)."""
        return self.probabilities(read_features(as_table(table), self.problem.features))

    def probabilities(self, raw: Floats) -> Floats:
        """A row on which a custom module fails or overflows gets even probabilities."""
        logits = np.empty((len(raw), len(self.classes)))
        for start in range(0, len(raw), _CHUNK):
            inputs = encode(self.problem.features, self.model.scaling, raw[start : start + _CHUNK])
            logits[start : start + _CHUNK] = self._logits(inputs)
        logits[~(np.abs(logits) < 1e300).all(axis=1)] = 0
        return softmax(logits)

    def _logits(self, inputs: Floats) -> Floats:
        if self.model.network != "custom":
            return self.model.logits(self.problem, inputs)
        if self.custom is None:
            raise InputError("this model is a custom module; name it with --module, as in training")
        return self.custom.logits(np.array(self.model.weights), inputs)

    def with_module(self, module: str | None) -> Self:
        """Return this model with its custom module built, if one is named."""
        if module is None:
            return self
        if self.model.network != "custom":
            raise InputError(f"--module applies to custom models, not {self.model.network}")
        require_torch()
        from .custom import CustomModule

        custom, saved = CustomModule(module, self.problem), len(self.model.weights)
        if custom.size != saved:
            raise InputError(f"{module} has {custom.size:,} weights, and the model has {saved:,}")
        return replace(self, custom=custom)

    def save(self, path: PathLike) -> None:
        write_document(path, "model", self.document())

    def document(self) -> dict[str, Any]:
        return {
            "problem": self.problem.model_dump(),
            "model": self.model.model_dump(),
            "simulated_noise": self.simulated_noise,
        }

    @classmethod
    def load(cls, path: PathLike, *, module: str | None = None) -> Self:
        """Open model.json. A custom model needs `module`: a file never names code to run."""
        with open_document(path, "model") as saved:
            model = cls.from_document(saved)
        return model.with_module(module)

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        problem, model = Problem.checked(**saved["problem"]), Model.checked(**saved["model"])
        model.check(problem)
        return cls(problem, model, simulated_noise=bool(saved["simulated_noise"]))


@dataclass(frozen=True, eq=False)
class TrainedCalibration:
    """All that one site needs to go from features to prediction sets."""

    model: TrainedModel
    calibration: Calibration
    rows: tuple[int, int] | None = None  # that trained, and that calibrated

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_set`."""
        return self.model.classes

    def predict_set(self, table: Any, *, keep_top: bool = False, seed: int | None = None) -> Bools:
        """Return which classes are in each row's set: (rows, classes)."""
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
        """Return `accuracy`, `coverage`, `mean_size` and more, on rows that the run did not use."""
        table = as_table(table)
        labels = read_labels(table, ReadOptions(label=label_column), self.classes)
        probabilities = self.model.predict_proba(table)
        metrics = self.calibration.evaluate(
            probabilities, ClassPositions.of(labels), keep_top=keep_top, seed=seed
        )
        return {"accuracy": float(np.mean(probabilities.argmax(axis=1) == labels)), **metrics}

    @property
    def notes(self) -> tuple[str, ...]:
        """The calibration's warnings."""
        return self.calibration.notes

    def with_privacy(self, privacy: dict[str, float], *, simulated_noise: bool = False) -> Self:
        """Return a copy that states what the run cost this site."""
        calibration = self.calibration.with_privacy(privacy, simulated_noise=simulated_noise)
        model = replace(self.model, simulated_noise=simulated_noise)
        return replace(self, model=model, calibration=calibration)

    def save(self, path: PathLike) -> None:
        body = {"calibration": self.calibration.document(), **self.model.document()}
        if self.calibration.stays_at_site:  # ε covers any other file, and no exact count
            body["rows"] = self.rows
        version, private = self.calibration.format_version, self.calibration.stays_at_site
        write_document(path, "trained-calibration", body, version=version, private=private)

    @classmethod
    def load(cls, path: PathLike, *, module: str | None = None) -> Self:
        """Open sites/<site>.json. A custom model needs `module`."""
        with open_document(path, "trained-calibration", newest=2) as saved:
            model = TrainedModel.from_document(saved)
            calibration = Calibration.from_document(saved["calibration"])
            if calibration.task != model.problem.task:
                raise ValueError("its model and its calibration are for different tasks")
            rows = saved.get("rows") and (int(saved["rows"][0]), int(saved["rows"][1]))
        return cls(model.with_module(module), calibration, rows)


def load_predictor(path: PathLike) -> Predictor:
    """Open a site's file for `fedcp predict` and `fedcp evaluate`."""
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
