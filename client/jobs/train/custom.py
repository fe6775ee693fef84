"""An owner's own torch module: checked on made-up rows before it sees a real one."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from opacus import GradSampleModule
from opacus.validators import ModuleValidator
from torch import nn

from ....common.errors import InputError
from ....common.training.model import Problem
from ....common.training.modules import load_module, trainable, weights_of
from ....common.validation import Floats, Ints
from .gradients import rows_at_a_time

__all__ = ["CustomModule"]

_LARGEST_BLOCK = 128  # rows


class _CopiedOutput(nn.Module):
    """A layer whose output may be changed in place, which Opacus's hooks on it would forbid."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self._modules["wrapped"] = layer

    def __getattr__(self, name: str) -> Any:
        layer = super().__getattr__("wrapped")
        return layer if name == "wrapped" else getattr(layer, name)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        output = self.wrapped(*args, **kwargs)
        return output.clone() if torch.is_tensor(output) else output


class CustomModule:
    """The checks catch mistakes. They are no proof: the owner vouches for the module."""

    def __init__(self, name: str, problem: Problem) -> None:
        self.module = load_module(name, problem)
        self.parameters = trainable(self.module)
        self.size = len(weights_of(self.module))
        self._inputs, self._classes = problem.layer_sizes(())
        self._block = min(rows_at_a_time(self.size), _LARGEST_BLOCK)
        twin = load_module(name, problem)
        try:
            with torch.random.fork_rng(devices=[]):
                self._probe(twin)
        except Exception as error:  # the owner's code may raise anything
            raise InputError(f"the module {name} cannot be trained privately: {error}") from None

    def row_gradients(self, weights: Floats, inputs: Floats, labels: Ints) -> list[torch.Tensor]:
        """A row on which the module fails has a gradient of zero."""
        if len(labels) <= self._block:
            try:
                return self._of_block(weights, inputs, labels)
            except Exception:  # the owner's code may raise anything, and no row may cause an error
                self._attach()  # the hooks were left half way
            if len(labels) == 1:
                return [parameter.new_zeros(1, *parameter.shape) for parameter in self.parameters]
        cut = self._block if len(labels) > self._block else len(labels) // 2
        blocks = (
            self.row_gradients(weights, inputs[first : first + cut], labels[first : first + cut])
            for first in range(0, len(labels), cut)
        )
        return [torch.cat(samples) for samples in zip(*blocks, strict=True)]

    def logits(self, weights: Floats, inputs: Floats) -> Floats:
        """Run one row at a time, so that no row's rounding or failure can touch another's."""
        _set_weights(self.module.eval(), weights)
        logits = np.zeros((len(inputs), self._classes))
        with torch.no_grad():
            for row in range(len(inputs)):
                try:
                    logits[row] = self.module(torch.tensor(inputs[row : row + 1]))[0].numpy()
                except Exception:  # no row may cause an error
                    logits[row] = np.nan
        return logits

    def _attach(self) -> None:
        module = deepcopy(self.module)
        for path, layer in list(module.named_modules(remove_duplicate=False))[1:]:
            holder = isinstance(layer, nn.ParameterList | nn.ParameterDict)
            if trainable(layer) and not holder and not list(layer.children()):
                parent, _, name = path.rpartition(".")
                setattr(module.get_submodule(parent), name, _CopiedOutput(layer))
        self._hooked = GradSampleModule(module.train(), loss_reduction="sum")

    def _of_block(self, weights: Floats, inputs: Floats, labels: Ints) -> list[torch.Tensor]:
        """Repeat the rows to fill a block: BLAS rounds a row by the shape of its batch."""
        filled = np.arange(self._block) % len(labels)
        _set_weights(self._hooked, weights)
        self._hooked.zero_grad(set_to_none=True)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", "Full backward hook")  # inputs need no gradient
            logits, truth = self._hooked(torch.tensor(inputs[filled])), torch.tensor(labels[filled])
            nn.functional.cross_entropy(logits, truth, reduction="sum").backward()
        samples = [parameter.grad_sample for parameter in trainable(self._hooked)]
        if not all(torch.is_tensor(sample) and len(sample) == self._block for sample in samples):
            raise ValueError("every weight must be used, on rows along the first dimension")
        return [sample[: len(labels)] for sample in samples]

    def _probe(self, twin: nn.Module) -> None:
        if faults := ModuleValidator.validate(self.module.train()):
            raise faults[0]
        rng = np.random.default_rng(0)
        # A layer that starts at zero would hide what the layers before it do.
        weights = weights_of(self.module) + rng.normal(0, 0.1, self.size)
        _set_weights(self.module, weights)
        inputs, others = rng.uniform(0, 1, (2, 5, self._inputs))
        others[2] = inputs[2]
        for training in (False, True):
            first, second = (_seeded(self.module, rows, training) for rows in (inputs, others))
            if first.shape != (len(inputs), self._classes):
                raise ValueError(f"it must return {self._classes} logits for each row")
            if not np.allclose(first[2], second[2], rtol=1e-9, atol=1e-12, equal_nan=True):
                raise ValueError("its output for a row depends on the other rows, or on past calls")
        _set_weights(twin, weights)
        outputs = (_seeded(module, inputs, False) for module in (self.module, twin))
        if not np.allclose(next(outputs), next(outputs), rtol=1e-9, atol=1e-12, equal_nan=True):
            raise ValueError(
                "its frozen weights differ each time that it is built, so they would differ "
                "between sites; give their generator a seed"
            )
        self._attach()
        self._of_block(weights, inputs, np.ones(len(inputs), dtype=np.int64))


def _seeded(module: nn.Module, inputs: Floats, training: bool) -> Floats:
    torch.manual_seed(0)
    with torch.no_grad():
        return module.train(training)(torch.tensor(inputs)).numpy()


def _set_weights(module: nn.Module, weights: Floats) -> None:
    nn.utils.vector_to_parameters(torch.tensor(weights), trainable(module))
