"""The usual recipe: whiten the inputs, take one step a round on all rows, and set a temperature.

Each release is an ordinary noisy sum. With secure sums, the noise is then about that of one site,
however many there are.
"""

import math
from typing import Any

import numpy as np

from ....common.jobs.train import TrainJob
from ....common.limits import MAX_ROUNDS
from ....common.privacy.accounting import rho_for
from ....common.queries import GradientSum, Overconfidence, Split
from ....common.training.features import width
from ....common.training.model import Model, Problem, layers_of, rowwise_product
from ....common.validation import Floats
from ...federation import Federation
from .descent import allowed_drift, descend
from .inputs import private_whitening

__all__ = ["full_batch"]

_TEMPERATURE_SHARE = 0.03  # of the training rows' budget
_VAGUEST = 0.1  # the standard error of the overconfidence, past which it is not asked for
# These were set by trial on five tables, among them the Portal and letter data. Halving or
# doubling any one moves the size of the sets by a few percent.
_MOMENTUM = 0.7
_CLIP = 0.5  # of a row's usual norm; for a custom module, whose gradients are unknown, it is 1
_LOGIT_DRIFT = 2.0  # how far noise may carry a linear model's logit over the run
_LAYERED_DRIFT = 20.0  # and all the weights of any other model
_LONGEST_STEP = 50.0  # in a round, momentum included, for a mean gradient as long as the clip
_FEWEST_ROUNDS, _MOST_ROUNDS = 40, 100


def full_batch(
    federation: Federation, plan: TrainJob, split: Split, start: Model, units: float, share: float
) -> tuple[Model, dict[str, Any]]:
    """Return the model and the choices made, for a `share` of the budget. `units` is noisy."""
    problem, rho = plan.problem, rho_for(plan.settings.epsilon, plan.settings.delta)
    terms: dict[str, Any] = {"problem": problem, "split": split}
    whitening: tuple[float, ...] = ()
    clip, drift, tempered = 1.0, allowed_drift(start, _LAYERED_DRIFT), False
    if start.network != "custom":  # an owner's module keeps its inputs, and has no known last layer
        whitening, norm, spent = private_whitening(federation, terms, start.scaling, rho, units)
        clip = _CLIP * norm
        drift = _LOGIT_DRIFT / norm if start.network == "logistic" else drift
        error = federation.total_sigma(_TEMPERATURE_SHARE * rho) / units
        tempered = error * math.sqrt(len(Overconfidence.temperatures)) <= _VAGUEST
        share -= spent + tempered * _TEMPERATURE_SHARE

    # Over the run, noise moves a weight by the steps' total length times the noise of their mean
    # gradient, whatever the number of rounds. That limits the length; more rounds serve a long one.
    noise = federation.total_sigma(share * rho) / units
    length = min(drift / noise if noise else math.inf, _LONGEST_STEP * MAX_ROUNDS)
    needed = min(max(math.ceil(length / _LONGEST_STEP), _FEWEST_ROUNDS), _MOST_ROUNDS)
    rounds = plan.recipe.training_rounds or needed
    step = (1 - _MOMENTUM) * min(length / rounds, _LONGEST_STEP)

    def step_from(model: Model) -> Floats | None:
        query = GradientSum(**terms, model=model, whitening=whitening, clip=clip)
        noisy = federation.attempt(query, share * rho / rounds)
        return step * noisy.values / units if noisy else None

    federation.expect(rounds + 3)
    model, temperature = descend(start, step_from, rounds=rounds, momentum=_MOMENTUM), 1.0
    if tempered:
        query = Overconfidence(**terms, model=model, whitening=whitening)
        temperature = _temperature(federation, query, _TEMPERATURE_SHARE * rho)
    if start.network != "custom":
        model = _folded(problem, model, whitening, temperature)
    return model, plan.recipe.model_dump() | {
        "algorithm": "full-batch",
        "training_rounds": rounds,
        "training_steps": 1,
        "sample_rate": 1.0,
        "learning_rate": step / clip,
        "momentum": _MOMENTUM,
        "clip": clip,
        "noise_multiplier": math.sqrt(rounds / (2 * share * rho)),
        "whitened": bool(whitening),
        "temperature": temperature,
    }


def _temperature(federation: Federation, query: Overconfidence, rho: float) -> float:
    """Return the temperature at which the model is right as often as it claims.

    Clipping mutes the rows that the model gets wrong, so descent leaves it too sure of itself.
    """
    if (noisy := federation.attempt(query, rho)) is None:
        return 1.0
    rising = np.sort(noisy.values)  # but for the noise, the sums fall as the temperature grows
    return float(2 ** np.interp(0, rising, np.log2(query.temperatures)[::-1]))


def _folded(
    problem: Problem, model: Model, whitening: tuple[float, ...], temperature: float
) -> Model:
    """Fold the whitening into the first layer, and the temperature into the last."""
    layers = model.layers(problem)
    if whitening:
        [(matrix, shift)] = layers_of(np.array(whitening), [width(problem.features)] * 2)
        first, bias = layers[0]
        layers[0] = (
            rowwise_product(first, matrix.T),
            bias + rowwise_product(first, shift[None])[:, 0],
        )
    layers[-1] = layers[-1][0] / temperature, layers[-1][1] / temperature
    return model.with_weights(*(part for layer in layers for part in layer))
