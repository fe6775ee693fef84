"""A torch network trained by SGD on the Huber loss (Lee and Zhang, Theorem 4 and equation 8).

Theorem 4 assumes Lipschitz constants that hold for all parameters, and an unconstrained network
has none. So after each step, every weight matrix but the first is projected onto a Frobenius
ball. The constants exist on that convex set, and projection is non-expansive, so the proof holds.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import FedcpError, InputError
from ....common.validation import Floats, check_choice, check_count, check_positive
from ..kernels import squared_norms
from ..saving import Bound
from .learner import BuiltInLearner, shared_seed
from .sgd import reshuffles

__all__ = ["HuberNetwork"]

# The largest first and second derivatives. Both activations take values within [−1, 1].
_ACTIVATIONS = {"sigmoid": (1 / 4, 1 / (6 * 3**0.5)), "tanh": (1.0, 4 / (3 * 3**0.5))}


@dataclass(eq=False, repr=False)
class HuberNetwork(BuiltInLearner):
    """A fully connected network with smooth activations. It needs the `[torch]` extra.

    Parameters
    ----------
    hidden : sequence of int
        The hidden layers' widths.
    learning_rate : float
        The rate η.
    epochs : int
        The passes over the rows, R.
    epsilon : float
        The loss is quadratic up to this, in the units of y.
    activation : str
        "sigmoid" or "tanh".
    max_norm : float
        The largest Frobenius norm of each weight matrix but the first.
    bound : str
        "practical" is the paper's Rηε‖x‖‖z‖, which treats the network as linear: a heuristic, which
        a refit can exceed. "proved" is Theorem 4. It grows exponentially in rows × epochs ×
        learning_rate, so it serves only very short training.
    random_state : int or RandomState, optional
        Seeds the random draws.

    Examples
    --------
    >>> HuberNetwork().guarantee, HuberNetwork(bound="proved").guarantee
    ('heuristic', 'exact')
    """

    hidden: Sequence[int] = (20,)
    learning_rate: float = 0.001
    epochs: int = 30
    epsilon: float = 1.0
    _: KW_ONLY
    activation: str = "sigmoid"
    max_norm: float = 10.0
    bound: str = "practical"
    random_state: Any = None

    @property
    def guarantee(self) -> str:
        """How the bound holds."""
        return "exact" if self.bound == "proved" else "heuristic"

    @property
    def advice(self) -> str:
        """How to shrink the bound."""
        heuristic = ', or accept the heuristic bound="practical"' if self.bound == "proved" else ""
        return f"lower learning_rate, epochs or epsilon{heuristic}"

    def predict(self, X: ArrayLike) -> Floats:
        """Return one prediction a row.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions.

        Examples
        --------
        >>> HuberNetwork(epochs=1).fit([1, 2], [2, 4]).predict([3]).shape
        (1,)
        """
        torch, features = _torch(), self._rows(X)
        parameters = [torch.tensor(values) for values in self.parameters_]
        return self._forward(parameters, torch.tensor(features)).numpy()

    def sensitivity(self, X: ArrayLike) -> Floats:
        """Return ν for each row: proved, or the row's length for the practical bound.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the bound that belongs to the predicted row.

        Examples
        --------
        >>> HuberNetwork(epochs=1).fit([[1, 0]], [1]).sensitivity([[3, 4]])
        array([5.])
        """
        features = self._rows(X)
        if self.bound == "proved":
            return self._derivative_bounds(features)[0]
        return np.sqrt(squared_norms(features))

    def influence(self, X: ArrayLike) -> Floats:
        """Return R⁺ηρ for each row, with R in place of R⁺ for the practical bound.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.

        Returns
        -------
        ndarray of shape (rows,)
            The factor of the bound that belongs to the added row.

        Examples
        --------
        >>> HuberNetwork(epochs=1).fit([[1, 0]], [1]).influence([[3, 4]])
        array([0.005])
        """
        rho = self.epsilon * self.sensitivity(X)
        epochs = self.amplified_epochs_ if self.bound == "proved" else self.epochs
        with np.errstate(over="ignore"):
            return epochs * self.learning_rate * rho

    def _derivative_bounds(self, features: Floats) -> tuple[Floats, Floats]:
        """Bound the output's first and second derivatives along any unit change of parameters.

        For a layer z = Wa + b: z′ = W′a + b′ + Wa′ and z″ = 2W′a′ + Wa″, with ‖a‖² ≤ its width.
        The unit change is shared between this layer and those below, hence the root and the 1.
        """
        steepest, most_curved = _ACTIVATIONS[self.activation]
        first, second = np.sqrt(squared_norms(features) + 1), np.zeros(len(features))
        for width in self.hidden:
            second = steepest * first + self.max_norm * (most_curved * first**2 + steepest * second)
            first = np.sqrt(width + 1 + (self.max_norm * steepest * first) ** 2)
        return first, second

    def _prepare(self, features: Floats) -> None:
        _torch()
        if not isinstance(self.hidden, Sequence) or not self.hidden:
            raise InputError(f"hidden must list the layers' widths, as (20,), not {self.hidden!r}")
        for width in self.hidden:
            check_count(width, "each width in hidden")
        for name in ("learning_rate", "epsilon", "max_norm"):
            check_positive(getattr(self, name), name)
        check_count(self.epochs, "epochs")
        check_choice(self.activation, "activation", _ACTIVATIONS)
        check_choice(self.bound, "bound", ("practical", "proved"))
        self.seed_ = shared_seed(self.random_state)

    def _fitted(self) -> dict[str, Any]:
        layers = [values.shape for values in self._start(self.n_features_in_)]
        return {"parameters_": layers, "seed_": int, "amplified_epochs_": Bound}

    def _train(self, features: Floats, targets: Floats) -> None:
        torch = _torch()
        inputs = torch.tensor(features)
        parameters = [torch.tensor(values) for values in self._start(features.shape[1])]
        self._project(parameters)
        for values in parameters:
            values.requires_grad_()
        for order in reshuffles(len(features), self.epochs, self.seed_):
            for row in order.tolist():
                with torch.enable_grad():
                    output = self._forward(parameters, inputs[row])
                    gradients = torch.autograd.grad(output, parameters)
                slope = min(max(targets[row] - output.item(), -self.epsilon), self.epsilon)
                with torch.no_grad():
                    for values, gradient in zip(parameters, gradients, strict=True):
                        values.add_(gradient, alpha=self.learning_rate * slope)
                    self._project(parameters)
        self.parameters_ = [values.detach().numpy() for values in parameters]

        first, second = self._derivative_bounds(features)
        log_kappa = np.log1p(self.learning_rate * (first**2 + self.epsilon * second)).sum()
        with np.errstate(over="ignore"):
            self.amplified_epochs_ = float(np.exp(log_kappa * np.arange(1, self.epochs + 1)).sum())

    def _start(self, columns: int) -> list[Floats]:
        """Return each layer's weights and then its biases, drawn without looking at the rows."""
        rng = np.random.default_rng([self.seed_, 0, 1])
        return [
            rng.uniform(-1, 1, shape) / np.sqrt(inputs)
            for inputs, outputs in pairwise([columns, *self.hidden, 1])
            for shape in ((outputs, inputs), (outputs,))
        ]

    def _project(self, parameters: list[Any]) -> None:
        for weights in parameters[2::2]:
            norm = weights.norm().item()
            if norm > self.max_norm:
                weights.mul_(self.max_norm / norm)

    def _forward(self, parameters: list[Any], values: Any) -> Any:
        linear = _torch().nn.functional.linear
        for weights, biases in zip(parameters[:-2:2], parameters[1:-2:2], strict=True):
            values = getattr(linear(values, weights, biases), self.activation)()
        return linear(values, *parameters[-2:]).squeeze(-1)


def _torch() -> Any:
    try:
        import torch
    except ImportError:
        raise FedcpError(
            "HuberNetwork needs PyTorch; install the [torch] extra: pip install 'fedcp[torch]'"
        ) from None
    return torch
