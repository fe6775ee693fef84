"""The rows behind a training run's queries, and the site's finishing step."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from ....common.errors import ProtocolError, RefusalError
from ....common.files.atomic import PathLike
from ....common.jobs.train import TrainingOutcome, TrainJob
from ....common.privacy.floating import SecureUniform, Uniform
from ....common.queries import (
    UNIT,
    FeatureMoments,
    FeatureProducts,
    GradientSteps,
    GradientSum,
    Overconfidence,
    PartQuery,
    Query,
    RowCount,
    Split,
    TrainedScores,
)
from ....common.queries.models import ModelQuery
from ....common.tables import ReadOptions, Table
from ....common.training.features import Scaling, encode
from ....common.training.model import Model, Problem, whiten
from ....common.training.modules import require_torch
from ....common.validation import Floats, Ints
from ..calibrate.dataset import ScoreDataset
from .assignment import Assigner, Parts, site_secret
from .model import TrainedModel
from .rows import FeatureRows
from .scores import scored
from .trained import TrainedCalibration

if TYPE_CHECKING:
    from .gradients import ClippedGradients

__all__ = ["TrainingDataset"]

_LARGEST_PERSON = 2**26  # entries in the gradients of one person's rows, which are held at once


class TrainingDataset:
    """Every query carries its split and its model, so a restart loses nothing but caches.

    `module` is the owner's name for a custom module, and `kept` a real site's file for its split.
    `rng` replaces the cryptographic sampling, in simulation only.
    """

    def __init__(
        self,
        problem: Problem,
        rows: FeatureRows,
        secret: bytes,
        *,
        module: str | None = None,
        rng: np.random.Generator | None = None,
        kept: Path | None = None,
    ) -> None:
        require_torch()
        from .custom import CustomModule  # torch loads now, and not while a request waits

        self.problem, self.rows = problem, rows
        self._assigner = Assigner(secret, problem, rows, kept)
        self._custom = None if module is None else CustomModule(module, problem)
        self._uniform: Uniform = rng or SecureUniform()
        self.parts: Callable[[Split], Parts] = lru_cache(1)(self._assigner.parts)
        self._inputs = lru_cache(1)(self._encode)
        self._gradients = lru_cache(1)(self._network)
        self._scores = lru_cache(1)(self._score)

    @classmethod
    def open(
        cls,
        problem: Problem,
        table: Table,
        state: PathLike,
        *,
        reading: ReadOptions | None = None,
        module: str | None = None,
    ) -> Self:
        """Return a real site's dataset, from its table and its state folder."""
        rows = FeatureRows.from_table(table, problem, reading or ReadOptions())
        return cls(problem, rows, site_secret(state), module=module, kept=Path(state, "split.npz"))

    def scores(self, split: Split, model: Model) -> ScoreDataset:
        return self._scores(self.parts(split), model)

    def suits(self, plan: TrainJob) -> bool:
        """Say whether a run's public settings are this site's."""
        has_model = plan.recipe.model != "custom" or self._custom is not None
        return plan.problem == self.problem and has_model

    def check(self, query: Query) -> None:
        if not isinstance(query, PartQuery):
            raise RefusalError(f"this site does not serve {query.kind} queries")
        if query.problem != self.problem:
            raise RefusalError("the query's classes, score or features differ from this site's")
        if isinstance(query, ModelQuery):
            self._check_model(query.model)

    def scope(self, query: Query) -> tuple[str, str]:
        assert isinstance(query, PartQuery)
        return self.parts(query.split).name, query.part

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        if isinstance(query, TrainedScores):
            return query.query.total(self.scores(query.split, query.model).rows, site, so_far)
        if isinstance(query, GradientSteps):
            return self._step(query, query.weights_at(site, so_far))
        if isinstance(query, GradientSum | Overconfidence):
            return self._on_all_rows(query)
        assert isinstance(query, FeatureMoments | FeatureProducts | RowCount)
        parts = self.parts(query.split)
        if not isinstance(query, RowCount):
            return query.total(parts.raw[parts.training])
        return np.array([UNIT * len(parts.sizes)], dtype=np.int64)

    def finish(self, outcome: TrainingOutcome, site: str) -> TrainedCalibration:
        """Return the site's calibration of the final model. It sends nothing, and costs nothing."""
        from .finishing import finish_training

        if outcome.problem != self.problem:
            raise ProtocolError("the result's classes, score or features differ from this site's")
        self._check_model(outcome.model)
        shared = TrainedModel(self.problem, outcome.model, self._custom)
        try:
            trained = finish_training(outcome, site, shared, self.parts(outcome.split))
        finally:
            self._assigner.forget()
        return replace(trained, calibration=replace(trained.calibration, reading=self.rows.reading))

    def _check_model(self, model: Model) -> None:
        if model.network == "custom":
            if self._custom is None:
                raise RefusalError("the owner has named no custom module")
            if len(model.weights) != self._custom.size:
                raise RefusalError("the weights do not fit the owner's module")
        if len(model.weights) * self.problem.task.rows_per_person > _LARGEST_PERSON:
            raise RefusalError("the model is too large for this many rows a person")

    def _step(self, query: GradientSteps, weights: Floats) -> Ints:
        """An empty sample sums to zero, and gets its noise like any other."""
        parts, model = self.parts(query.split), query.model
        sampled = self._uniform.random(len(parts.sizes)) < query.rate
        batch = np.repeat(sampled, parts.sizes)
        inputs = self._inputs(parts, model.scaling, ())[batch]
        labels = parts.labels[parts.training[batch]]
        gradients = self._gradients(model.network == "custom", model.hidden)
        total = gradients.total(weights, query.clip, inputs, labels, parts.sizes[sampled])
        return np.rint(total * (UNIT / query.clip)).astype(np.int64)

    def _on_all_rows(self, query: GradientSum | Overconfidence) -> Ints:
        parts, model = self.parts(query.split), query.model
        inputs = self._inputs(parts, model.scaling, query.whitening)
        labels = parts.labels[parts.training]
        if isinstance(query, Overconfidence):
            return query.total(inputs, labels)
        gradients = self._gradients(model.network == "custom", model.hidden)
        weights = np.array(model.weights)
        return gradients.rounded_total(weights, query.clip, inputs, labels, parts.sizes)

    def _encode(self, parts: Parts, scaling: Scaling, whitening: tuple[float, ...]) -> Floats:
        return whiten(whitening, encode(self.problem.features, scaling, parts.raw[parts.training]))

    def _network(self, custom: bool, hidden: tuple[int, ...]) -> "ClippedGradients":
        from .gradients import BuiltInNetwork, ClippedGradients

        if custom and self._custom:
            return ClippedGradients(self._custom)
        return ClippedGradients(BuiltInNetwork(self.problem.layer_sizes(hidden)))

    def _score(self, parts: Parts, model: Model) -> ScoreDataset:
        trained = TrainedModel(self.problem, model, self._custom)
        return scored(self.problem.task, trained.probabilities(parts.raw[parts.calibration]), parts)
