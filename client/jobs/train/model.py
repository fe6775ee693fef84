"""A trained model, and its file."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....common.errors import InputError
from ....common.files.atomic import PathLike
from ....common.files.documents import open_document, write_document
from ....common.tables import as_table
from ....common.training.features import encode
from ....common.training.model import Model, Problem, softmax
from ....common.training.modules import require_torch
from ....common.validation import Floats
from .refit import Refit
from .rows import read_features

if TYPE_CHECKING:
    from .custom import CustomModule

__all__ = ["TrainedModel"]

_CHUNK = 4096  # rows


@dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """A classifier that `train` made. Only a custom module needs torch to run.

    Attributes
    ----------
    problem : Problem
        The classes and the features.
    model : Model
        The shared scaling and weights.
    simulated_noise : bool
        Whether the run was seeded, and so not private.
    refit : Refit or None
        What one site added to the shared model, with `adapt`. No ε covers it.

    Examples
    --------
    >>> import fedcp
    >>> x = np.linspace(-1, 1, 400)
    >>> sites = {"a": {"x": x, "label": np.where(x > 0, "high", "low")}}
    >>> model = fedcp.train(sites, epsilon=8, training_rounds=5, seed=0).model
    >>> model
    TrainedModel('logistic', features=1, classes=2)
    >>> model.classes, model.predict_proba({"x": [0.9]}).round(1)
    (('high', 'low'), array([[1., 0.]]))
    """

    problem: Problem
    model: Model
    custom: "CustomModule | None" = None
    simulated_noise: bool = False
    refit: Refit | None = None

    def __repr__(self) -> str:
        sizes = f"features={len(self.problem.features)}, classes={len(self.classes)}"
        return f"TrainedModel({self.model.network!r}, {sizes}{', adapted' if self.refit else ''})"

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of the columns of `predict_proba`."""
        return self.problem.task.classes

    def predict_proba(self, table: Any) -> Floats:
        """Return each row's probability of each class.

        Parameters
        ----------
        table : data frame, or mapping from names to columns

        Returns
        -------
        ndarray of shape (rows, classes)
        """
        return self.probabilities(read_features(as_table(table), self.problem.features))

    def probabilities(self, raw: Floats) -> Floats:
        """Return `predict_proba` of a raw matrix, as `common.training.features` describes it."""
        return softmax(self.logits(raw))

    def logits(self, raw: Floats) -> Floats:
        """A row on which a custom module fails or overflows gets shared logits of zero."""
        logits = np.empty((len(raw), len(self.classes)))
        for start in range(0, len(raw), _CHUNK):
            rows = raw[start : start + _CHUNK]
            found = self._shared_logits(encode(self.problem.features, self.model.scaling, rows))
            found[~(np.abs(found) < 1e300).all(axis=1)] = 0
            if self.refit is not None:
                found = self.refit.logits(self.problem, rows, found)
            logits[start : start + _CHUNK] = found
        return logits

    def _shared_logits(self, inputs: Floats) -> Floats:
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

    @property
    def format_version(self) -> int:
        """The oldest version of the file that can hold this model."""
        return 1 if self.refit is None else 2

    def save(self, path: PathLike) -> None:
        """Write this model as JSON, whole or not at all.

        Parameters
        ----------
        path : path-like
        """
        body, own = self.document(), self.refit is not None
        write_document(path, "model", body, version=self.format_version, private=own)

    def document(self) -> dict[str, Any]:
        """Return what `save` writes."""
        own = {"stays_at_site": True, "refit": self.refit.model_dump()} if self.refit else {}
        return {
            "problem": self.problem.model_dump(),
            "model": self.model.model_dump(),
            "simulated_noise": self.simulated_noise,
            **own,
        }

    @classmethod
    def load(cls, path: PathLike, *, module: str | None = None) -> Self:
        """Open model.json.

        Parameters
        ----------
        path : path-like
        module : str, optional
            A custom model's module, as in training. A file never names code to run.

        Returns
        -------
        TrainedModel
        """
        with open_document(path, "model", newest=2) as saved:
            model = cls.from_document(saved)
        return model.with_module(module)

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        """Invert `document`."""
        problem, model = Problem.checked(**saved["problem"]), Model.checked(**saved["model"])
        model.check(problem)
        if refit := Refit.checked(**saved["refit"]) if "refit" in saved else None:
            refit.check(problem)
        return cls(problem, model, simulated_noise=bool(saved["simulated_noise"]), refit=refit)
