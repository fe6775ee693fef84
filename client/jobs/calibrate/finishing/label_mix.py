"""The site's label mix, from its labelled rows and whatever else it holds."""

from typing import NamedTuple

import numpy as np

from .....common.validation import Floats
from ..dataset import ScoreDataset

__all__ = ["LabelMix", "known_counts", "label_mix"]

# An estimate from unlabelled cases trusts the model's probabilities, so however many cases there
# are, it counts as no more labelled rows than this.
_MOST_UNLABELLED = 200


class LabelMix(NamedTuple):
    shares: Floats
    rows: float  # the number of labels that the shares are worth


def known_counts(dataset: ScoreDataset) -> Floats:
    """Return the counts of every true label that the site has seen."""
    extra = dataset.label_counts
    return dataset.rows.counts.astype(np.float64) + (0.0 if extra is None else extra)


def label_mix(dataset: ScoreDataset, pooled_counts: Floats) -> LabelMix:
    """Return the share of each class. A site that knows nothing takes the federation's."""
    pooled = (pooled_counts + 1) / (pooled_counts + 1).sum()
    counts = known_counts(dataset)
    if dataset.unlabelled is not None and len(dataset.unlabelled):
        worth = min(len(dataset.unlabelled) / 2, _MOST_UNLABELLED)
        counts = counts + worth * _most_likely_mix(dataset.unlabelled, pooled)
    rows = float(counts.sum())
    return LabelMix(counts / rows if rows else pooled, max(rows, 1))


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
