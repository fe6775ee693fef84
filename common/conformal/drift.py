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
    prior = stream.worth * np.array([stream.rate, 1 - stream.rate])
    # The log likelihood of the first t periods with no drift. Noise can make a count negative.
    steady = betaln(prior[0] + np.maximum(misses, 0), prior[1] + np.maximum(hits, 0))
    odds = _RISES[:, None] * stream.rate / (1 - stream.rate)
    risen = np.maximum(misses, 0) * np.log(odds) - np.maximum(misses + hits, 0) * np.log1p(odds)
    still_to_come = horizon / (horizon + np.arange(len(misses)))
    starts = np.log(-np.diff(still_to_come)) + (steady - risen)[:, :-1]
    begun = np.logaddexp.accumulate(starts, axis=1) + (risen - steady)[:, 1:]
    begun = logsumexp(begun, axis=0) - math.log(len(_RISES))
    return np.logaddexp(begun, np.log(still_to_come[1:]))
