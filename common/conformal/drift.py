"""An alarm for a rise in the share of misses, which may be consulted as often as one likes.

With no drift, the misses have one unknown rate, with the Beta law that calibrating gives it. The
evidence is the Bayes factor of a rise, at some period, against that. It is a martingale with mean
1, so by Ville's inequality it ever reaches `ALARM` with a chance of `FALSE_ALARMS` at most.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp

from ..validation import Floats

__all__ = ["ALARM", "FALSE_ALARMS", "Stream", "drift_evidence"]

FALSE_ALARMS = 0.05
ALARM = 1 / FALSE_ALARMS
_RISES = np.array([1.5, 2.25, 5.0])  # of the odds of a miss: from 10% to 14%, 20% and 36%
_HORIZON = 12  # half of the prior's weight is on a rise within this many periods


class Stream(NamedTuple):
    """Each period's counts, and the Beta(`rate` · `worth`, the rest) law of their rate."""

    misses: Floats
    rows: Floats
    rate: float
    worth: float


def drift_evidence(streams: Sequence[Stream], *, at_once: bool = False) -> Floats:
    """Return the evidence after each period. A mean over streams is such a martingale too.

    `at_once` looks only for a rise that was there from the start.
    """
    horizon = 1e-9 if at_once else _HORIZON
    logs = logsumexp([_log_evidence(stream, horizon) for stream in streams], axis=0)
    return np.exp(np.minimum(logs - math.log(len(streams)), 700))


def _log_evidence(stream: Stream, horizon: float) -> Floats:
    misses, hits = (np.cumsum([0, *x]) for x in (stream.misses, stream.rows - stream.misses))
    # The Beta law of the rate after t periods with no drift. Noise can make a count negative.
    above = stream.worth * stream.rate + np.maximum(misses, 0)
    below = stream.worth * (1 - stream.rate) + np.maximum(hits, 0)
    steady = betaln(above, below)  # the log likelihood of those periods, but for a constant
    still_to_come = horizon / (horizon + np.arange(len(misses)))
    logs = np.log(still_to_come[1:])
    for start, chance in enumerate(-np.diff(still_to_come)):
        odds = _RISES[:, None] * above[start] / below[start]  # a rise from the rate seen by then
        since = above[start + 1 :] - above[start], below[start + 1 :] - below[start]
        risen = np.logaddexp.reduce(since[0] * np.log(odds) - sum(since) * np.log1p(odds))
        begun = risen + steady[start] - steady[start + 1 :] + math.log(chance / len(_RISES))
        logs[start:] = np.logaddexp(logs[start:], begun)
    return logs
