"""FedAvg over the sites' own steps of DP-SGD, with server momentum (Hsu, Qi and Brown, 2019)."""

import math
from typing import Any

from ....common.jobs.train import TrainJob
from ....common.privacy.accounting import noise_multiplier_for
from ....common.queries import GradientSteps, Split
from ....common.training.model import Model
from ....common.validation import Floats
from ...federation import Federation
from .descent import allowed_drift, descend

__all__ = ["dp_sgd"]

_USUAL_RATE = 0.125
_LARGEST_BATCH = 8192  # over all sites; more rows in a step cost time, and hardly cut its noise
# How far noise may carry all the weights, and the longest step. Both were set by trial, on tables
# that include the Portal and letter data.
_PACE = {"logistic": (35.0, 100.0), "layered": (22.0, 40.0)}


def dp_sgd(
    federation: Federation,
    plan: TrainJob,
    split: Split,
    start: Model,
    sizes: dict[str, float],
    share: float,
) -> tuple[Model, dict[str, Any]]:
    """Return the model and the choices made, for a `share` of the budget. `sizes` are noisy."""
    recipe, settings, rows = plan.recipe.for_dp_sgd(), plan.settings, sum(sizes.values())
    rounds, local_steps = recipe["training_rounds"], recipe["training_steps"]
    clip, momentum, steps = recipe["clip"], recipe["momentum"], rounds * local_steps
    rate = recipe["sample_rate"] or min(_USUAL_RATE, max(_LARGEST_BATCH / rows, 1e-6))
    multiplier = noise_multiplier_for(
        settings.epsilon, settings.delta, rate=rate, steps=steps, share=share
    )
    rho = local_steps / (2 * multiplier**2) if multiplier else math.inf
    # Go as fast as the noise allows: left alone, it would carry the weights a fixed distance.
    noise = multiplier * math.sqrt(len(sizes) * steps) / (rate * rows)  # in all steps' means
    distance, fastest = _PACE["logistic" if start.network == "logistic" else "layered"]
    allowed = allowed_drift(start, distance) / noise if noise else math.inf
    learning_rate = recipe["learning_rate"] or (1 - momentum) * min(allowed, fastest) / clip
    # A site smaller than the mean takes shorter steps, or its noise would carry it far away.
    step = learning_rate * clip / rate
    step_sizes = {site: step / max(size, rows / len(sizes)) for site, size in sizes.items()}

    def step_from(model: Model) -> Floats | None:
        query = GradientSteps(
            problem=plan.problem,
            split=split,
            model=model,
            rate=rate,
            clip=clip,
            local_steps=local_steps,
            step_sizes=step_sizes,
        )
        noisy = federation.attempt(query, rho)
        return step * noisy.values / sum(sizes[site] for site in noisy.sites) if noisy else None

    federation.expect(rounds + 2)
    return descend(start, step_from, rounds=rounds, momentum=momentum), recipe | {
        "algorithm": "dp-sgd",
        "sample_rate": rate,
        "learning_rate": learning_rate,
        "noise_multiplier": multiplier,
    }
