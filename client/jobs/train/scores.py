"""The conformity scores of a split's calibration rows."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ....common.conformal.inputs import ClassPositions
from ....common.conformal.task import Task
from ....common.validation import Floats
from ..calibrate.dataset import ScoreDataset
from .assignment import Parts

__all__ = ["scored"]


@dataclass(frozen=True, eq=False)
class _Drawn:
    """Stands in for a generator, to give a randomised score each row's own number."""

    values: Floats

    def random(self, shape: tuple[int, ...]) -> Floats:
        return self.values.reshape(shape)


def scored(task: Task, probabilities: Floats, parts: Parts) -> ScoreDataset:
    """Score the calibration rows, to which a model gave these probabilities."""
    labels = ClassPositions.of(parts.labels[parts.calibration])
    draws = cast(np.random.Generator, _Drawn(parts.draws))
    return ScoreDataset.from_outputs(task, probabilities, labels, rng=draws)
