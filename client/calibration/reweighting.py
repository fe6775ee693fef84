"""A classifier's probabilities, moved from the mix that it learned to a site's own label mix.

Under label shift the site's posterior is q(y | x) ∝ p(y | x) · w(y), where w is the ratio of the
two mixes. The site estimates w from the labels that also calibrate. Full conformal prediction
allows that: each candidate label is scored with the weights that counting it would give.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from ...common.conformal.task import Task
from ...common.validation import Floats, Ints
from ...common.values import Value

__all__ = ["LabelWeights"]

_PRIOR_ROWS = 0.3  # for each class: how many rows the training mix is worth beside the site's own
_Weights = tuple[Annotated[float, Field(gt=0, le=1e100)], ...]


class LabelWeights(Value):
    """`raised[y]` replaces `weights[y]` when one more case of the class y is counted."""

    kind: Literal["label-weights"] = "label-weights"
    weights: _Weights
    raised: _Weights

    @classmethod
    def of(cls, counts: Floats, reference: Floats, own_part: float = 0.0) -> Self:
        """Weigh a site's label counts against the training mix.

        That mix is in proportion to `reference` + `own_part` × the counts, candidate included.
        """
        total = reference.sum() + own_part * (counts.sum() + 1)

        def ratios(counted: Floats) -> tuple[float, ...]:
            mix = (reference + own_part * counted) / total
            return tuple((counted / mix + _PRIOR_ROWS * len(counts)).tolist())

        return cls(weights=ratios(counts), raised=ratios(counts + 1))

    def suits(self, task: Task) -> bool:
        return task.score == "lac" and len(self.weights) == len(self.raised) == len(task.classes)

    def adapted(self, probabilities: Floats) -> Floats:
        """Return the site's posterior."""
        weighted = probabilities * self.weights
        return weighted / weighted.sum(axis=1, keepdims=True)

    def scores(self, probabilities: Floats) -> Floats:
        """Return 1 − q(y | x) for every class y of new cases, each counted as the candidate."""
        weights, raised = np.array(self.weights), np.array(self.raised)
        totals = (probabilities @ weights)[:, None] + probabilities * (raised - weights)
        return 1 - probabilities * raised / totals

    def rescored(self, probabilities: Floats, labels: Ints, candidates: slice) -> Floats:
        """Score labelled rows once for each candidate that is counted: (rows, candidates)."""
        weights, classes = np.array(self.weights), np.arange(len(self.weights))[candidates]
        gains = probabilities[:, candidates] * (self.raised - weights)[candidates]
        own = probabilities[np.arange(len(labels)), labels] * weights[labels]
        own = own[:, None] + gains * (labels[:, None] == classes)
        return 1 - own / ((probabilities @ weights)[:, None] + gains)
