"""Sums of clipped gradients, with Opacus. Noise and sampling are the caller's.

All of it runs in double precision, which keeps a sum's rounding error far below the clip.
"""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise

import numpy as np
import torch
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from torch import nn

from ...common.training.modules import trainable
from ...common.validation import Floats, Ints

__all__ = ["ClippedGradients", "built_in", "set_weights"]

_CHUNK = 2**18  # entries of per-sample gradients held at a time, so that they stay in the cache
_FEWEST_ROWS = 16


def built_in(sizes: Sequence[int]) -> nn.Module:
    """Return the network that `Model.logits` runs, with its weights yet to be set."""
    layers: list[nn.Module] = []
    for ins, outs in pairwise(sizes):
        layers += [nn.Linear(ins, outs, device="meta", dtype=torch.float64), nn.Tanh()]
    return nn.Sequential(*layers[:-1]).to_empty(device="cpu")


def set_weights(module: nn.Module, weights: Floats) -> None:
    nn.utils.vector_to_parameters(torch.from_numpy(weights), trainable(module))


class ClippedGradients:
    """A *unit* is a row, or a person's rows. One that has no finite gradient counts as zero."""

    def __init__(self, module: nn.Module) -> None:
        self._original = module
        self._attach()

    def _attach(self) -> None:
        self._module = GradSampleModule(deepcopy(self._original).train(), loss_reduction="sum")
        self._parameters = trainable(self._module)
        # Only its clipping is used: it takes no step, and adds no noise.
        self._clipper = DPOptimizer(
            torch.optim.SGD(self._parameters),
            noise_multiplier=0,
            max_grad_norm=1,
            expected_batch_size=None,
            loss_reduction="sum",
        )

    def total(
        self, weights: Floats, clip: float, inputs: Floats, labels: Ints, sizes: Ints
    ) -> Floats:
        """Sum the units' clipped gradients. The units' rows are consecutive, `sizes` of each."""
        total, starts = np.zeros(len(weights)), np.concatenate([[0], np.cumsum(sizes)])
        chunk = max(max(_CHUNK // len(weights), _FEWEST_ROWS) // sizes.max(initial=1), 1)
        pending = [(first, min(first + chunk, len(sizes))) for first in range(0, len(sizes), chunk)]
        set_weights(self._module, weights)
        while pending:
            first, end = pending.pop()
            rows = slice(starts[first], starts[end])
            try:
                total += self.unguarded(clip, inputs[rows], labels[rows], sizes[first:end])
            except Exception:  # an owner's module may raise anything, and no row may cause an error
                self._attach()  # the hooks were left half way
                set_weights(self._module, weights)
                if end - first > 1:
                    pending += [(first, (first + end) // 2), ((first + end) // 2, end)]
        return total

    def unguarded(self, clip: float, inputs: Floats, labels: Ints, sizes: Ints) -> Floats:
        """Return one chunk's sum at the current weights, and let the module's errors out."""
        self._clipper.zero_grad(set_to_none=True)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", "Full backward hook")  # inputs need no gradient
            logits = self._module(torch.tensor(inputs))
            nn.functional.cross_entropy(logits, torch.tensor(labels), reduction="sum").backward()
        samples = self._clipper.grad_samples
        if any(len(sample) != len(labels) for sample in samples):
            raise ValueError("every layer must keep the rows along its first dimension")
        if len(sizes) < len(labels):
            units = torch.repeat_interleave(torch.tensor(sizes))
            samples = [
                sample.new_zeros(len(sizes), *sample.shape[1:]).index_add_(0, units, sample)
                for sample in samples
            ]
        total = self._clipped_sum(samples, clip)
        if np.isfinite(total).all():
            return total
        finite = torch.cat([s.reshape(len(s), -1) for s in samples], dim=1).isfinite().all(dim=1)
        return self._clipped_sum([sample[finite] for sample in samples], clip)

    def _clipped_sum(self, samples: Sequence[torch.Tensor], clip: float) -> Floats:
        for parameter, sample in zip(self._parameters, samples, strict=True):
            parameter.grad_sample, parameter.summed_grad = sample, None
        self._clipper.max_grad_norm = clip
        self._clipper.clip_and_accumulate()
        return torch.cat([p.summed_grad.reshape(-1) for p in self._parameters]).detach().numpy()
