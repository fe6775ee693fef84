"""Recognising the rows that calibrated, where they are offered again as a test."""

import numpy as np
from numpy.typing import NDArray

from ..common.errors import warn
from ..common.validation import Floats, Ints

__all__ = ["Fingerprint", "Keys", "fingerprint_of", "mixed", "warn_if_seen"]

Keys = NDArray[np.uint64]
Fingerprint = tuple[int, ...]  # a hash of all the rows, then the smallest hashes of single rows

_SAMPLE = 32
_DOUBT = 1e-6  # the most often that fresh rows may be taken for the old ones


def fingerprint_of(outputs: Floats, truth: Ints | Floats) -> Fingerprint:
    """It follows from exact rows, so it may be kept only in a file that stays at the site."""
    keys = _keys(outputs, truth)
    smallest = np.partition(keys, _SAMPLE)[:_SAMPLE] if len(keys) > _SAMPLE else keys
    return int(keys.sum()), *np.unique(smallest).tolist()


def warn_if_seen(fingerprint: Fingerprint, outputs: Floats, truth: Ints | Floats) -> None:
    """Warn if these are the same rows, or hold more of them than rounding can explain."""
    from scipy.special import bdtrc

    if len(fingerprint) < 2:
        return
    keys, sample = _keys(outputs, truth), np.array(fingerprint[1:], dtype=np.uint64)
    distinct, counts = np.unique(keys, return_counts=True)
    found = int(np.isin(sample, distinct).sum())
    # A fresh row has a twin here about as often as one of these rows has (Good, 1953).
    chance = (counts[counts > 1].sum() + 2) / (len(keys) + 2)
    if int(keys.sum()) == fingerprint[0] or bdtrc(found - 1, len(sample), chance) < _DOUBT:
        warn(
            "these rows include those that calibrated, so their coverage is no test; "
            "use held-out rows"
        )


def _keys(outputs: Floats, truth: Ints | Floats) -> Keys:
    """Hash each row's truth and two of its outputs, at a precision that a file keeps."""
    column = -1 if truth.dtype.kind == "f" else truth.astype(np.int64)
    own = outputs[np.arange(len(truth)), column]
    keys = np.zeros(len(truth), dtype=np.uint64)
    with np.errstate(over="ignore"):
        for part in (truth, own, outputs[:, 0]):
            keys = mixed(keys ^ (part.astype(np.float32) + np.float32(0)).view(np.uint32))
    return keys


def mixed(keys: Keys) -> Keys:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), which is one-to-one."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
