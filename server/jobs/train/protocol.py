"""One training run: scale the features, train, and calibrate on the sites' other rows.

Every choice here is made from public settings and earlier private releases.
"""

import math
from typing import Any

from ....common.errors import InputError
from ....common.jobs.train import TrainingOutcome, TrainJob, alone
from ....common.messages.outcome import Outcome
from ....common.privacy.accounting import rho_for
from ....common.queries import FeatureMoments, RowCount, Split, TrainedScores
from ....common.training.model import Model, initial_weights
from ....common.training.modules import load_module, weights_of
from ....common.validation import Floats
from ...federation import Federation
from ...report import privacy_report
from ..calibrate.protocol import calibrate, check_run
from .dp_sgd import dp_sgd
from .full_batch import full_batch
from .inputs import private_scaling

__all__ = ["starting_weights", "train"]

_COUNT_SHARE = 0.005  # of the training rows' budget
# Past either of these, DP-SGD takes far less time, with its samples and its quicker noise.
_MOST_ROWS, _MOST_WEIGHTS = 200_000, 50_000


def starting_weights(plan: TrainJob, module: str | None = None) -> Floats:
    """Return the first weights, or refuse a plan that cannot run, before any budget is spent."""
    check_run(plan.problem.task, plan.calibration)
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
    federation.expect((recipe.training_rounds or 40) + 6)

    counts = federation.each(RowCount(problem=problem, split=split), _COUNT_SHARE * rho)
    sizes = {site: max(float(count.values[0]), count.sigma, 1) for site, count in counts.items()}
    error = math.hypot(*(count.sigma for count in counts.values()))
    units = max(sum(float(count.values[0]) for count in counts.values()), error, 1)
    scaling, spent = private_scaling(federation, FeatureMoments(problem=problem, split=split), rho)
    start = Model(
        network=recipe.model, hidden=recipe.layers, scaling=scaling, weights=weights.tolist()
    )
    share = 1 - _COUNT_SHARE - spent
    if recipe.asks_for_dp_sgd or units - 3 * error > _MOST_ROWS or len(weights) > _MOST_WEIGHTS:
        model, details = dp_sgd(federation, plan, split, start, sizes, share)
    else:
        model, details = full_batch(federation, plan, split, start, units, share)
    details |= {"hidden": recipe.layers, "weights": len(weights), "noisy_sizes": sizes}
    details["epsilon"] = max(s.epsilon(settings.delta) for s in federation.spending.values())

    calibration, report = _calibrate(federation, plan, split, model)
    features = problem.model_dump()["features"]
    report |= {"features": features, "training": details, "model": model.model_dump()}
    return TrainingOutcome(
        problem=problem, split=split, model=model, calibration=calibration, adapt=settings.adapt
    ), report


def _calibrate(
    federation: Federation, plan: TrainJob, split: Split, model: Model
) -> tuple[Outcome, dict[str, Any]]:
    task, settings = plan.problem.task, plan.settings
    if settings.adapt:  # no query could help: the scores will be those of each site's own model
        settings = settings.model_copy(update={"aggregation": federation.aggregation})
        return Outcome(task=task, settings=alone(settings), release=None), {
            "settings": settings.model_dump(),
            "task": task.model_dump(),
            "protocol": "local",
            "summary": "Each site refitted the shared model, and calibrated it on its own rows.",
            **privacy_report(federation, settings.delta),
        }
    federation.wrap = lambda query: TrainedScores.checked(
        problem=plan.problem, split=split, model=model, query=query
    )
    try:
        return calibrate(federation, task, settings)
    finally:
        federation.wrap = None
