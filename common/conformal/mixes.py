"""Label mixes, and the label-shift weights between them."""

import numpy as np

from ..validation import Floats

__all__ = ["nonnegative_counts", "shift_weights"]


def nonnegative_counts(noisy: Floats) -> Floats:
    """Return the nearest counts that are not negative and keep the noisy total.

    Clipping at zero would add mass to every empty cell. This takes the same mass off the rest.
    Where the total is below 1 nothing is known, and one row is spread evenly.
    """
    total = noisy.sum()
    if total < 1:
        return np.full(len(noisy), 1 / len(noisy))
    descending = np.sort(noisy)[::-1]
    excess = (np.cumsum(descending) - total) / np.arange(1, len(noisy) + 1)
    return np.maximum(noisy - excess[np.flatnonzero(descending > excess)[-1]], 0)


def shift_weights(site_counts: Floats, pooled_counts: Floats, *, floor: float = 1.0) -> Floats:
    """Return w(y) = π_site(y) / π_pool(y), for one site or for a row of counts each.

    A pooled count below `floor` is read as `floor`, which caps the weight of a rare class.
    """
    mix = site_counts / np.maximum(site_counts.sum(axis=-1, keepdims=True), 1e-300)
    return mix * pooled_counts.sum() / np.maximum(pooled_counts, floor)
