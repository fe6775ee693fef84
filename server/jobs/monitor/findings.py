"""What the periods' noisy counts show: coverage, the alarm, and what moved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri

from ....common.conformal.drift import Stream, drift_evidence
from ....common.conformal.mixes import nonnegative_counts
from .baseline import Baseline, noise_in_excess
from .counting import ANCHOR, BINS, FIXED, TRACKED, Counts

__all__ = ["coverages", "evidence", "what_moved"]

_LEVEL = 0.01  # of each of the two tests of what moved
_WIDEST_ERROR = 0.15  # a share with a larger standard error is mostly noise, and is not given


def coverages(baseline: Baseline, counts: Counts) -> dict[str, Any]:
    """Return one period's coverage over the watched strata, and of each if there are several."""
    watched = _watched(baseline)
    found = _coverage(baseline, counts, watched)
    if len(watched) > 1:
        found["strata"] = {
            baseline.strata[at].name: _coverage(baseline, counts, [at]) for at in watched
        }
    return found


def _coverage(baseline: Baseline, counts: Counts, strata: list[int]) -> dict[str, Any]:
    rows = float(counts.rows()[strata].sum())
    found: dict[str, Any] = {"rows": rows}
    alpha = np.mean([baseline.strata[at].alpha for at in strata])
    for name, threshold in (("coverage", FIXED), ("tracked_coverage", TRACKED)):
        missed = float(np.clip(counts.misses(threshold)[strata].sum() / max(rows, 1), 0, 1))
        rate = float(np.clip(missed, alpha, 0.5))  # few misses must not look like certainty
        cells = int(counts.above(threshold)[strata].sum()), BINS * len(strata)
        variance = max(rows, 1) * rate * (1 - rate) + noise_in_excess(counts.sigma, rate, *cells)
        error = math.sqrt(variance) / max(rows, 1)
        known, reach = error <= _WIDEST_ERROR, 1.96 * error
        interval = [max(1 - missed - reach, 0), min(1 - missed + reach, 1)] if known else [0, 1]
        found |= {
            name: 1 - missed if known else None,
            f"{name}_error": error,
            f"{name}_interval": interval,
        }
    return found


def evidence(baseline: Baseline, past: Sequence[Counts]) -> list[float]:
    """Return the evidence of a rise after each period: in any one stratum, or in all together."""
    watched = _watched(baseline)
    sets = [[at] for at in watched]
    apart = drift_evidence([_stream(baseline, past, strata) for strata in sets])
    if len(watched) == 1:
        return apart.tolist()
    return ((apart + drift_evidence([_stream(baseline, past, watched)])) / 2).tolist()


def _stream(baseline: Baseline, past: Sequence[Counts], strata: list[int]) -> Stream:
    """Noisy counts weigh as the fewer exact ones that would have the same variance."""
    rate, rate_variance = _rate(baseline, strata)
    excess, rows, variance = np.transpose([_excess(baseline, counts, strata) for counts in past])
    sampling = np.maximum(rows, 0) * rate * (1 - rate)
    weight = sampling / np.maximum(sampling + variance, 1e-300)
    worth = max(rate * (1 - rate) / rate_variance, 1)
    return Stream(weight * (excess + rate * rows), weight * rows, rate, worth)


def _rate(baseline: Baseline, strata: list[int]) -> tuple[float, float]:
    """Return the share of misses at the anchors when calibrating, and its variance."""
    chosen = [baseline.strata[at] for at in strata]
    rows = np.array([max(stratum.counts.sum(), 1) for stratum in chosen])
    shares = rows / rows.sum()
    rate = shares @ [stratum.rate for stratum in chosen]
    return float(rate), float(shares**2 @ [stratum.rate_variance for stratum in chosen])


def _excess(baseline: Baseline, counts: Counts, strata: list[int]) -> tuple[float, float, float]:
    """Return the misses beyond each stratum's own rate, the rows, and the noise's variance."""
    rates = np.array([baseline.strata[at].rate for at in strata])
    misses, rows, above = (
        x[strata] for x in (counts.misses(ANCHOR), counts.rows(), counts.above(ANCHOR))
    )
    noise = [noise_in_excess(counts.sigma, *each, BINS) for each in zip(rates, above, strict=True)]
    return float(misses.sum() - rates @ rows), float(rows.sum()), float(sum(noise))


def what_moved(baseline: Baseline, past: Sequence[Counts]) -> dict[str, bool]:
    """Test these periods together against the calibration.

    The scores moved if the misses differ from what the new label mix predicts.
    """
    then = np.concatenate([stratum.counts for stratum in baseline.strata])
    now, sigma = np.sum([counts.labels for counts in past], axis=0), baseline.strata[0].sigma
    sizes, noises = (
        np.maximum([then.sum(), now.sum()], 1),
        (sigma**2 * then.shape[1], sum(c.labels_sigma**2 for c in past)),
    )
    shares = nonnegative_counts(then.sum(axis=1) + now) / sizes.sum()
    variances = sum(shares / n + noise / n**2 for n, noise in zip(sizes, noises, strict=True))
    change = now / sizes[1] - then.sum(axis=1) / sizes[0]
    statistic = (change**2 / np.maximum(variances, 1e-300)).sum()
    mix_moved = chdtrc(max(len(change) - 1, 1), statistic) < _LEVEL

    watched = _watched(baseline)
    excess, rows, variance = np.sum([_excess(baseline, counts, watched) for counts in past], axis=0)
    rate, rate_variance = _rate(baseline, watched)
    variance += max(rows, 0) * rate * (1 - rate) + rows**2 * rate_variance
    for at in watched:
        stratum = baseline.strata[at]
        labels = np.maximum(stratum.counts.sum(axis=1), 0)
        # Each label's own rate is shrunk to the stratum's, as far as it is uncertain.
        noise = sigma**2 * (stratum.counts.shape[1] - 1 - stratum.anchor)
        doubt = labels * rate * (1 - rate) + noise + 1e-9
        precision = labels**2 / doubt + 1 / (4 * rate**2)
        above = stratum.counts[:, stratum.anchor + 1 :].sum(axis=1)
        deviations = labels * (above - stratum.rate * labels) / doubt / precision
        own = now.reshape(len(baseline.strata), -1)[at]
        surplus = own - own.sum() * labels / max(labels.sum(), 1)
        excess, variance = excess - surplus @ deviations, variance + surplus**2 @ (1 / precision)
    scores_moved = abs(excess) > -ndtri(_LEVEL / 2) * math.sqrt(variance)
    return {"label_mix_moved": bool(mix_moved), "scores_moved": bool(scores_moved)}


def _watched(baseline: Baseline) -> list[int]:
    return [at for at, stratum in enumerate(baseline.strata) if stratum.watched]
