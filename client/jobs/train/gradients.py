"""Sums of clipped gradients, with Opacus. Noise and sampling are the caller's.

All of it runs in double precision, which keeps a sum's rounding error far below the clip.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import torch
from opacus.grad_sample.linear import compute_linear_grad_sample
from opacus.optimizers import DPOptimizer
from torch import nn

from ....common.queries import UNIT
from ....common.training.model import forward, layers_of, row_norms, rowwise_product, softmax
from ....common.validation import Floats, Ints

__all__ = ["BuiltInNetwork", "ClippedGradients", "rows_at_a_time"]

_CHUNK = 2**20  # entries of per-row gradients held at a time
_FEWEST_ROWS = 16


def rows_at_a_time(weights: int) -> int:
    """Return a multiple of 16, which BLAS can tile with no rows left over."""
    return _FEWEST_ROWS * max(_CHUNK // (_FEWEST_ROWS * weights), 1)


class FlatNetwork(Protocol):
    parameters: list[Any]

    def row_gradients(self, weights: Floats, inputs: Floats, labels: Ints) -> list[torch.Tensor]:
        """Return each parameter's gradients of the cross-entropy: (rows, *its shape)."""
        ...


class BuiltInNetwork:
    """The network of `Model.logits`. Its passes avoid autograd for the sake of `rowwise_product`,
    and Opacus turns them into each row's gradient."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes = sizes
        self._linears = [
            nn.Linear(ins, outs, device="meta", dtype=torch.float64)
            for ins, outs in pairwise(sizes)
        ]
        self.parameters = [p for linear in self._linears for p in linear.parameters()]

    def row_gradients(self, weights: Floats, inputs: Floats, labels: Ints) -> list[torch.Tensor]:
        layers = layers_of(weights, self._sizes)
        *entering, logits = forward(layers, inputs)
        errors = softmax(logits)
        errors[np.arange(len(labels)), labels] -= 1
        samples: dict[nn.Parameter, torch.Tensor] = {}
        for depth in reversed(range(len(layers))):
            samples |= compute_linear_grad_sample(
                self._linears[depth], [torch.from_numpy(entering[depth])], torch.from_numpy(errors)
            )
            if depth:
                errors = rowwise_product(errors, layers[depth][0].T) * (1 - entering[depth] ** 2)
        return [samples[parameter] for parameter in self.parameters]


class ClippedGradients:
    """A *unit* is a row, or a person's rows. One that has no finite gradient counts as zero."""

    def __init__(self, network: FlatNetwork) -> None:
        self._network = network
        self._slots: list[Any] = [
            nn.Parameter(torch.empty(p.shape, dtype=p.dtype)) for p in network.parameters
        ]

    @cached_property
    def _clipper(self) -> DPOptimizer:
        """Only its clipping is used. It is made late, as an optimizer takes seconds to load."""
        return DPOptimizer(
            torch.optim.SGD(self._slots),
            noise_multiplier=0,
            max_grad_norm=1,
            expected_batch_size=None,
            loss_reduction="sum",
        )

    def total(
        self, weights: Floats, clip: float, inputs: Floats, labels: Ints, sizes: Ints
    ) -> Floats:
        """Sum the units' clipped gradients. The units' rows are consecutive, `sizes` of each."""
        total = np.zeros(len(weights))
        for samples in self._chunks(weights, inputs, labels, sizes):
            total += self._finite_sum(samples, clip)
        return total

    def rounded_total(
        self, weights: Floats, clip: float, inputs: Floats, labels: Ints, sizes: Ints
    ) -> Ints:
        """Clip each unit's gradient, round it to fixed point in units of `clip`, and then sum."""
        total = np.zeros(len(weights), dtype=np.int64)
        for samples in self._chunks(weights, inputs, labels, sizes):
            gradients = np.hstack([s.detach().reshape(len(s), -1).numpy() for s in samples])
            with np.errstate(over="ignore"):
                norms = row_norms(gradients)
            gradients[~np.isfinite(norms)] = 0
            gradients *= UNIT / np.fmax(norms, clip)[:, None]
            total += np.rint(gradients, out=gradients).sum(axis=0).astype(np.int64)  # exact
        return total

    def _chunks(
        self, weights: Floats, inputs: Floats, labels: Ints, sizes: Ints
    ) -> Iterator[list[torch.Tensor]]:
        """Yield each parameter's gradients, for a few units at a time."""
        starts = np.concatenate([[0], np.cumsum(sizes)])
        chunk = max(rows_at_a_time(len(weights)) // sizes.max(initial=1), 1)
        for first, end in pairwise([*range(0, len(sizes), chunk), len(sizes)]):
            rows = slice(starts[first], starts[end])
            samples = self._network.row_gradients(weights, inputs[rows], labels[rows])
            yield _by_unit(samples, sizes[first:end])

    def _finite_sum(self, samples: list[torch.Tensor], clip: float) -> Floats:
        total = self._clipped_sum(samples, clip)
        if np.isfinite(total).all():
            return total
        finite = torch.cat([s.reshape(len(s), -1) for s in samples], dim=1).isfinite().all(dim=1)
        return self._clipped_sum([sample[finite] for sample in samples], clip)

    def _clipped_sum(self, samples: list[torch.Tensor], clip: float) -> Floats:
        for slot, sample in zip(self._slots, samples, strict=True):
            slot.grad_sample, slot.summed_grad = sample.detach(), None
        self._clipper.max_grad_norm = clip
        self._clipper.clip_and_accumulate()
        return torch.cat([slot.summed_grad.reshape(-1) for slot in self._slots]).numpy()


def _by_unit(samples: list[torch.Tensor], sizes: Ints) -> list[torch.Tensor]:
    if len(sizes) == len(samples[0]):
        return samples
    units = torch.repeat_interleave(torch.tensor(sizes))
    return [s.new_zeros(len(sizes), *s.shape[1:]).index_add_(0, units, s) for s in samples]
