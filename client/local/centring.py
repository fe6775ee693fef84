"""What the calibrators for exchangeable rows learn first, from rows that give no score."""

from dataclasses import dataclass, replace
from typing import Self

from ...common.errors import InputError
from ...common.validation import Floats
from .difficulty import Difficulty
from .encoding import Encoder
from .mean import MeanModel
from .rows import Rows

__all__ = ["Centring", "halves"]

# The kernel methods cost more than linear time, and gain little from more rows than these.
_MOST_TUNING_ROWS = 1000
_MOST_LEARNING_ROWS = 20_000
_FEWEST_FOR_DIFFICULTY = 20


@dataclass(frozen=True)
class Centring:
    """Gives rows their points, and their centres: the user's predictions, or a model's."""

    encoder: Encoder
    mean: MeanModel | None
    difficulty: Difficulty | None = None

    @classmethod
    def learn(cls, rows: Rows, *, own_mean: bool = False) -> tuple[Self, Floats, Floats]:
        """Also return up to 1,000 points for tuning, with residuals that no fit has shrunk.

        With `own_mean` the user's predictions are used only if there is no other feature.
        """
        encoder = Encoder.learn(rows, outputs=not (own_mean and rows.has_features))
        points, mean = encoder(rows), None
        if own_mean or rows.predictions is None:
            mean, residuals = MeanModel.fit(points, rows.targets)
        else:
            residuals = rows.targets - rows.predictions
        return cls(encoder, mean), points[:_MOST_TUNING_ROWS], residuals[:_MOST_TUNING_ROWS]

    @classmethod
    def learn_for_kernel(cls, rows: Rows) -> tuple[Self, Floats, Floats]:
        """As `learn`, with points that start with each case's difficulty, given enough rows.

        Classes do without: their top probability serves, and the sets are smaller so.
        """
        centring, points, residuals = cls.learn(rows)
        if len(rows) < _FEWEST_FOR_DIFFICULTY or rows.probabilities is not None:
            return centring, points, residuals
        centres = centring(rows.take(slice(len(points))))[1]
        difficulty = Difficulty.learn(points, centres, residuals)
        return replace(centring, difficulty=difficulty), difficulty(points, centres), residuals

    def __call__(self, rows: Rows) -> tuple[Floats, Floats]:
        points = self.encoder(rows)
        centres = rows.predictions if self.mean is None else self.mean(points)
        if centres is None:
            raise InputError("this calibrator needs each row's prediction")
        return self.difficulty(points, centres) if self.difficulty else points, centres


def halves(rows: Rows) -> tuple[Rows, Rows]:
    """Split shuffled rows into those to learn from, at most half, and those to score."""
    most = _MOST_LEARNING_ROWS if rows.predictions is None else _MOST_TUNING_ROWS
    return rows.cut(min(len(rows) // 2, most))
