"""What the calibrators for exchangeable rows learn first, from rows that give no score."""

from dataclasses import dataclass
from typing import Self

from ...common.errors import InputError
from ...common.validation import Floats
from .encoding import Encoder
from .mean import MeanModel
from .rows import Rows

__all__ = ["Centring", "halves"]

# The kernel methods cost more than linear time, and gain little from more rows than these.
_MOST_TUNING_ROWS = 1000
_MOST_LEARNING_ROWS = 20_000


@dataclass(frozen=True)
class Centring:
    """Gives rows their points, and their centres: the user's predictions, or a model's."""

    encoder: Encoder
    mean: MeanModel | None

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

    def __call__(self, rows: Rows) -> tuple[Floats, Floats]:
        points = self.encoder(rows)
        centres = rows.predictions if self.mean is None else self.mean(points)
        if centres is None:
            raise InputError("this calibrator needs each row's prediction")
        return points, centres


def halves(rows: Rows) -> tuple[Rows, Rows]:
    """Split shuffled rows into those to learn from, at most half, and those to score."""
    most = _MOST_LEARNING_ROWS if rows.predictions is None else _MOST_TUNING_ROWS
    return rows.cut(min(len(rows) // 2, most))
