"""An owner's own torch module: checked on made-up rows before it sees a real one."""

import numpy as np
import torch
from opacus.validators import ModuleValidator

from ...common.errors import InputError
from ...common.training.model import Problem
from ...common.training.modules import load_module, weights_of
from ...common.validation import Floats
from .gradients import ClippedGradients, set_weights

__all__ = ["CustomModule"]


class CustomModule:
    """The checks catch mistakes. They are no proof: the owner vouches for the module."""

    def __init__(self, name: str, problem: Problem) -> None:
        self.module = load_module(name, problem)
        self.size = len(weights_of(self.module))
        self._inputs, self._classes = problem.layer_sizes(())
        try:
            with torch.random.fork_rng(devices=[]):
                self._probe()
        except Exception as error:  # the owner's code may raise anything
            raise InputError(f"the module {name} cannot be trained privately: {error}") from None

    def logits(self, weights: Floats, inputs: Floats) -> Floats:
        """Run one row at a time, so that no row's rounding or failure can touch another's."""
        set_weights(self.module.eval(), weights)
        logits = np.zeros((len(inputs), self._classes))
        with torch.no_grad():
            for row in range(len(inputs)):
                try:
                    logits[row] = self.module(torch.tensor(inputs[row : row + 1]))[0].numpy()
                except Exception:  # no row may cause an error
                    logits[row] = np.nan
        return logits

    def _probe(self) -> None:
        if faults := ModuleValidator.validate(self.module.train()):
            raise faults[0]
        rng = np.random.default_rng(0)
        # A layer that starts at zero would hide what the layers before it do.
        set_weights(self.module, weights_of(self.module) + rng.normal(0, 0.1, self.size))
        inputs, others = rng.uniform(0, 1, (2, 5, self._inputs))
        others[2] = inputs[2]
        for training in (False, True):
            first, second = (self._seeded(rows, training) for rows in (inputs, others))
            if first.shape != (len(inputs), self._classes):
                raise ValueError(f"it must return {self._classes} logits for each row")
            if not np.allclose(first[2], second[2], rtol=1e-9, atol=1e-12, equal_nan=True):
                raise ValueError("its output for a row depends on the other rows, or on past calls")
        ones = np.ones(len(inputs), dtype=np.int64)
        ClippedGradients(self.module).unguarded(1.0, inputs, ones, ones)

    def _seeded(self, inputs: Floats, training: bool) -> Floats:
        torch.manual_seed(0)
        with torch.no_grad():
            return self.module.train(training)(torch.tensor(inputs)).numpy()
