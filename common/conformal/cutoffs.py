"""Cut-offs on a risk, and how well the flags that they give agree with the truth."""

import struct
from bisect import bisect_left
from typing import Any

from ..validation import Bools

__all__ = ["clopper_pearson", "cutoff_metrics", "least_risk"]

_CONFIDENCE = 0.95


def least_risk(threshold: float) -> float:
    """Return the least risk p whose score, 1 − p as a float, is within the threshold.

    `1 - threshold` can miss it by a rounding error, and then miss every case with that very risk.

    >>> 1 - (1 - 0.3) <= 0.3, least_risk(1 - 0.3) <= 0.3
    (False, True)
    """

    def risk(bits: int) -> float:  # positive floats are in the order of their bits
        return struct.unpack("d", struct.pack("q", bits))[0]

    one = struct.unpack("q", struct.pack("d", 1.0))[0]
    return risk(bisect_left(range(one + 1), True, key=lambda bits: 1 - risk(bits) <= threshold))


def cutoff_metrics(flags: Bools, positive: Bools, ruled_in: Bools | None) -> dict[str, Any]:
    """Return each share with its exact 95% interval. A share of no cases is None."""
    samples = {
        "sensitivity": flags[positive],
        "specificity": ~flags[~positive],
        "ppv": positive[flags],
        "npv": ~positive[~flags],
        "flagged_share": flags,
    }
    if ruled_in is not None:
        samples |= {
            "rule_in_specificity": ~ruled_in[~positive],
            "rule_in_ppv": positive[ruled_in],
            "undecided_share": flags & ~ruled_in,
        }
    metrics: dict[str, Any] = {}
    for name, sample in samples.items():
        metrics[name] = float(sample.mean()) if len(sample) else None
        metrics[f"{name}_interval"] = clopper_pearson(int(sample.sum()), len(sample))
    return metrics


def clopper_pearson(hits: int, cases: int) -> list[float]:
    """Return the exact 95% interval of a share."""
    from scipy.special import betaincinv

    tail = (1 - _CONFIDENCE) / 2
    low = betaincinv(hits, cases - hits + 1, tail) if hits else 0
    high = betaincinv(hits + 1, cases - hits, 1 - tail) if hits < cases else 1
    return [float(low), float(high)]
