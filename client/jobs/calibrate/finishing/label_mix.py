"""The site's label mix, from its labelled rows and whatever else it holds."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, rel_entr

from .....common.validation import Floats
from ..dataset import ScoreDataset

__all__ = ["LabelMix", "known_counts", "label_mix"]

# An estimate from unlabelled cases trusts the model's probabilities, so however many cases there
# are, it counts as no more labelled rows than this.
_MOST_UNLABELLED = 200
_LEVEL = 0.01  # how often a source that agrees with the site's labels is discounted by chance


class LabelMix(NamedTuple):
    shares: Floats
    rows: float  # the number of labels that the shares are worth
    notes: tuple[str, ...]  # on each source that was discounted


def known_counts(dataset: ScoreDataset) -> Floats:
    """Return the counts of every true label that the site has seen."""
    extra = dataset.label_counts
    return dataset.rows.counts.astype(np.float64) + (0.0 if extra is None else extra)


def label_mix(dataset: ScoreDataset, pooled_counts: Floats) -> LabelMix:
    """Return the share of each class. A site that knows nothing takes the federation's."""
    pooled = (pooled_counts + 1) / (pooled_counts + 1).sum()
    sources = {} if dataset.label_counts is None else {"label counts": dataset.label_counts}
    if dataset.unlabelled is not None and len(dataset.unlabelled):
        worth = min(len(dataset.unlabelled) / 2, _MOST_UNLABELLED)
        sources["unlabelled outputs"] = worth * _most_likely_mix(dataset.unlabelled, pooled)
    counts, notes = dataset.rows.counts.astype(np.float64), []
    for name, extra in sources.items():
        trust = _trust(counts, extra)
        counts = counts + trust * extra
        if trust < 1:
            notes.append(
                f"The {name} contradict the mix of this site's own labels, so they count as "
                f"{trust * extra.sum():,.0f} labels in place of {extra.sum():,.0f}."
            )
    rows = float(counts.sum())
    return LabelMix(counts / rows if rows else pooled, max(rows, 1), tuple(notes))


def _trust(counts: Floats, extra: Floats) -> float:
    """Return 1, unless the G-test tells the two mixes apart. Then return the share of `extra`
    that would be few enough labels to lie this far from `counts` by chance."""
    both = np.array([counts, extra])
    sizes, freedom = both.sum(axis=1), np.count_nonzero(both.sum(axis=0)) - 1
    if not sizes.all() or freedom < 1:
        return 1.0
    statistic = 2 * rel_entr(both, np.outer(sizes, both.sum(axis=0)) / sizes.sum()).sum()
    if chdtrc(freedom, max(statistic, 0)) >= _LEVEL:
        return 1.0
    return float(1 / (statistic / freedom * (1 / sizes).sum() - 1 / sizes[0]) / sizes[1])


def _most_likely_mix(probabilities: Floats, training_mix: Floats) -> Floats:
    """Run the EM algorithm of Saerens, Latinne and Decaestecker (2002).

    It takes the model to be calibrated for `training_mix`.
    """
    ratios, mix = probabilities / training_mix, training_mix
    for _ in range(200):
        previous, mix = mix, mix * ((1 / (ratios @ mix)) @ ratios) / len(ratios)
        if np.abs(mix - previous).max() < 1e-6:
            break
    return mix
