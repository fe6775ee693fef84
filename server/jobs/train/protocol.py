"""One training run: FedAvg over the sites' DP-SGD steps, then calibration on their other rows.

Every choice here is made from public settings and earlier private releases.
"""

import math
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.jobs.train import Recipe, TrainingOutcome, TrainJob
from ....common.privacy.accounting import noise_multiplier_for, rho_for
from ....common.queries import FeatureMoments, GradientSteps, RowCount, Split, TrainedScores
from ....common.training.features import Scaling
from ....common.training.model import LARGEST_WEIGHT, Model, initial_weights
from ....common.training.modules import load_module, weights_of
from ....common.validation import Floats
from ...federation import Federation
from ..calibrate.protocol import calibrate, check_run

__all__ = ["starting_weights", "train"]

# Shares of the training rows' budget. DP-SGD takes the rest.
_COUNT_SHARE, _SCALING_SHARE = 0.005, 0.05
_USUAL_RATE = 0.125
_LARGEST_BATCH = 8192  # over all sites; more rows in a step cost time, and hardly cut its noise
# How far noise may carry all the weights, and the longest step. Both were set by trial, on tables
# that include the Portal and letter data.
_PACE = {"logistic": (35.0, 100.0), "layered": (22.0, 40.0)}
_LARGEST_DRIFT = 5.0  # of one weight


def starting_weights(plan: TrainJob, module: str | None = None) -> Floats:
    """Return the first weights, or refuse a plan that cannot run, before any budget is spent."""
    check_run(plan.problem.task, plan.settings)
    if (plan.recipe.model == "custom") != (module is not None):
        raise InputError("the model custom needs --module, and no other model takes it")
    if module is None:
        return initial_weights(plan.problem, plan.recipe.layers)
    return weights_of(load_module(module, plan.problem))


def train(
    federation: Federation, plan: TrainJob, *, module: str | None = None
) -> tuple[TrainingOutcome, dict[str, Any]]:
    """Return what the sites need to finish, and the report. Both hold private releases only.

    `module` is this machine's own copy of a custom module. Only its first weights are sent.
    """
    problem, recipe, settings = plan.problem, plan.recipe, plan.settings
    weights = starting_weights(plan, module)
    split = Split(run=federation.run, share=recipe.training_share)
    rho = rho_for(settings.epsilon, settings.delta)
    federation.expect(recipe.training_rounds + 4)

    counts = federation.each(RowCount(problem=problem, split=split), _COUNT_SHARE * rho)
    sizes = {site: max(float(count.values[0]), count.sigma, 1) for site, count in counts.items()}
    scaling, spent = _scaling(federation, FeatureMoments(problem=problem, split=split), rho)
    start = Model(
        network=recipe.model, hidden=recipe.layers, scaling=scaling, weights=weights.tolist()
    )
    model, details = _fedavg(federation, plan, split, start, sizes, 1 - _COUNT_SHARE - spent)
    details["epsilon"] = max(s.epsilon(settings.delta) for s in federation.spending.values())

    federation.wrap = lambda query: TrainedScores.checked(
        problem=problem, split=split, model=model, query=query
    )
    try:
        outcome, report = calibrate(federation, problem.task, settings)
    finally:
        federation.wrap = None
    features = problem.model_dump()["features"]
    report |= {"features": features, "training": details, "model": model.model_dump()}
    return TrainingOutcome(problem=problem, split=split, model=model, calibration=outcome), report


def _scaling(federation: Federation, query: FeatureMoments, rho: float) -> tuple[Scaling, float]:
    """Return the noisy means and deviations, and the share of `rho` that they took."""
    if not query.length:
        return Scaling(means=(), deviations=()), 0.0
    asked = len(federation.rounds)
    noisy = federation.total(query, _SCALING_SHARE * rho)
    # A void round is paid for out of DP-SGD's share, as long as that leaves it half.
    spent = min((len(federation.rounds) - asked) * _SCALING_SHARE, 0.5)
    counts, firsts, seconds = noisy.values.reshape(3, -1)
    counts = np.maximum(counts, max(3 * noisy.sigma, 1))
    error = noisy.sigma / counts
    means = np.clip(firsts / counts, -1, 1)
    variances = (seconds / counts + 1) / 2 - means**2
    # A variance that the noise has hidden must not blow its feature up.
    deviations = np.sqrt(np.clip(np.maximum(variances, error), 1e-10, 1))
    return Scaling(means=means.tolist(), deviations=deviations.tolist()), spent


def _fedavg(
    federation: Federation,
    plan: TrainJob,
    split: Split,
    model: Model,
    sizes: dict[str, float],
    share: float,
) -> tuple[Model, dict[str, Any]]:
    """Run FedAvg with server momentum (Hsu, Qi and Brown, 2019), and average the last third.

    A void round is skipped, not asked again, so losing a site adds nothing to the cost.
    """
    recipe, settings, rows = plan.recipe, plan.settings, sum(sizes.values())
    rate = recipe.sample_rate or min(_USUAL_RATE, max(_LARGEST_BATCH / rows, 1e-6))
    steps = recipe.training_rounds * recipe.training_steps
    multiplier = noise_multiplier_for(
        settings.epsilon, settings.delta, rate=rate, steps=steps, share=share
    )
    rho = recipe.training_steps / (2 * multiplier**2) if multiplier else math.inf
    noise = multiplier * math.sqrt(len(sizes) / steps) / (rate * rows)
    learning_rate = recipe.learning_rate or _learning_rate(recipe, len(model.weights), noise)
    # A site smaller than the mean takes shorter steps, or its noise would carry it far away.
    step = learning_rate * recipe.clip / rate
    step_sizes = {site: step / max(size, rows / len(sizes)) for site, size in sizes.items()}

    weights = average = np.array(model.weights)
    velocity, averaged = np.zeros(len(weights)), 0
    for remaining in range(recipe.training_rounds, 0, -1):
        query = GradientSteps(
            problem=plan.problem,
            split=split,
            model=_with(model, weights),
            rate=rate,
            clip=recipe.clip,
            local_steps=recipe.training_steps,
            step_sizes=step_sizes,
        )
        if noisy := federation.attempt(query, rho):
            update = step * noisy.values / sum(sizes[site] for site in noisy.sites)
            velocity = recipe.momentum * velocity + update
            weights = np.clip(weights - velocity, -LARGEST_WEIGHT, LARGEST_WEIGHT)
        if remaining <= math.ceil(recipe.training_rounds / 3):
            averaged += 1
            average = average + (weights - average) / averaged
    return _with(model, average), recipe.model_dump() | {
        "hidden": recipe.layers,
        "sample_rate": rate,
        "learning_rate": learning_rate,
        "noise_multiplier": multiplier,
        "weights": len(weights),
        "noisy_sizes": sizes,
    }


def _learning_rate(recipe: Recipe, weights: int, noise: float) -> float:
    """Go as fast as the noise allows. `noise` is that of the mean of all steps' mean gradients.

    Left alone, the noise would carry the weights a fixed distance over the run.
    """
    distance, fastest = _PACE["logistic" if recipe.model == "logistic" else "layered"]
    drift = min(distance / math.sqrt(weights), _LARGEST_DRIFT)
    steps = recipe.training_rounds * recipe.training_steps
    allowed = drift / (steps * noise) if noise else math.inf
    return (1 - recipe.momentum) * min(allowed, fastest) / recipe.clip


def _with(model: Model, weights: Floats) -> Model:
    bounded = np.clip(weights, -LARGEST_WEIGHT, LARGEST_WEIGHT)
    return model.model_copy(update={"weights": tuple(bounded.tolist())})
