"""Order statistics and counts over n lines at m positions, without the n × m matrix.

Each stability bound is a product, so row i's corrected score is a line in the test row's
influence: offsets[i] + slopes[i] · position. Slopes are never negative. Over a narrow range of
positions most lines stay on one side of the answer and drop out, so both functions halve the
range until few lines are left. Rounding is monotone, so they equal the dense formula exactly.
"""

import numpy as np

from ....common.validation import Floats, Ints

__all__: list[str] = []

_BLOCK = 2**13  # below this many values, evaluating them all is faster than halving again


def ranked_line(offsets: Floats, slopes: Floats, positions: Floats, rank: int) -> Floats:
    """Return the `rank`-th smallest line (counting from 1) at each position."""
    distinct, inverse = np.unique(positions, return_inverse=True)
    return _ranked(offsets, slopes, distinct, rank - 1)[inverse]


def _ranked(offsets: Floats, slopes: Floats, positions: Floats, index: int) -> Floats:
    if len(positions) <= 2 or len(positions) * len(offsets) <= _BLOCK:
        values = offsets + slopes * positions[:, None]
        values.partition(index, axis=1)
        return values[:, index].copy()
    if slopes.min() == slopes.max():  # parallel or identical lines, which no range would separate
        return np.partition(offsets, index)[index] + slopes[0] * positions
    start, end = offsets + slopes * positions[0], offsets + slopes * positions[-1]
    below = end < np.partition(start, index)[index]
    undecided = ~below & (start <= np.partition(end, index)[index])
    offsets, slopes, index = offsets[undecided], slopes[undecided], index - int(below.sum())
    middle = len(positions) // 2
    halves = positions[:middle], positions[middle:]
    return np.concatenate([_ranked(offsets, slopes, half, index) for half in halves])


def count_lines_below(offsets: Floats, slopes: Floats, positions: Floats, levels: Floats) -> Ints:
    """Return, for each position and its level, how many lines lie at or below the level."""
    if len(positions) <= 2 or len(positions) * len(offsets) <= 8 * _BLOCK:
        return (offsets + slopes * positions[:, None] <= levels[:, None]).sum(axis=1)
    always = offsets + slopes * positions.max() <= levels.min()
    undecided = ~always & (offsets + slopes * positions.min() <= levels.max())
    counts = np.full(len(positions), always.sum())
    if undecided.any():
        offsets, slopes = offsets[undecided], slopes[undecided]
        wider = levels if np.ptp(levels) > slopes.mean() * np.ptp(positions) else positions
        middle = len(positions) // 2
        order = np.argpartition(wider, middle)
        for half in (order[:middle], order[middle:]):
            counts[half] += count_lines_below(offsets, slopes, positions[half], levels[half])
    return counts
