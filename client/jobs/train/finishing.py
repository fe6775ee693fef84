"""From a training run's public outcome to one site's result. Nothing here reaches an answer."""

from dataclasses import replace

import numpy as np

from ....common.jobs.train import TrainingOutcome, alone
from ....common.messages.outcome import Outcome
from ....common.training.model import softmax
from ....common.validation import Floats
from ...calibration import Calibration
from ..calibrate.finishing.finish import finish
from .assignment import Parts
from .comparison import Comparison
from .model import TrainedModel
from .refit import Refit, fit_refit
from .scores import scored
from .trained import TrainedCalibration

__all__ = ["finish_training"]

_OWN_MODEL = "Its model was refitted on this site's exact rows too, so it is not the shared model."


def finish_training(
    outcome: TrainingOutcome, site: str, shared: TrainedModel, parts: Parts
) -> TrainedCalibration:
    """Calibrate the shared model, or the site's refit of it, and compare with training alone.

    No model has seen the calibration rows, so split conformal on them is exact.
    """
    problem, settings = shared.problem, outcome.calibration.settings
    raw, labels = parts.raw[parts.training], parts.labels[parts.training]
    units = np.repeat(np.arange(len(parts.sizes)), parts.sizes)
    held = parts.raw[parts.calibration]
    trained_logits, held_logits = shared.logits(raw), shared.logits(held)
    on_its_own = Outcome(task=problem.task, settings=alone(settings), release=None)

    def own_model(*, joined: bool) -> tuple[Refit, Calibration, float]:
        refit = fit_refit(problem, raw, labels, units, joined * trained_logits)
        probabilities = softmax(refit.logits(problem, held, joined * held_logits))
        calibration = finish(on_its_own, site, scored(problem.task, probabilities, parts))
        return refit, calibration, _mean_size(calibration, probabilities)

    *_, lone_size = own_model(joined=False)
    refit, calibration, adapted_size = own_model(joined=True)
    if outcome.adapt:
        model, comparison = replace(shared, refit=refit), Comparison(adapted_size, lone_size)
        calibration = replace(calibration, notes=(*calibration.notes, _OWN_MODEL))
    else:
        scores = scored(problem.task, probabilities := softmax(held_logits), parts)
        if settings.guarantee == "approximate":
            # The training labels sharpen the label mix. The proved bound does without them, since
            # the model depends on them.
            counts = np.bincount(labels, minlength=problem.task.groups)
            scores = replace(scores, label_counts=counts.astype(np.float64))
        model, calibration = shared, finish(outcome.calibration, site, scores)
        comparison = Comparison(_mean_size(calibration, probabilities), lone_size, adapted_size)
    rows = len(raw), len(held)
    return TrainedCalibration(model, calibration, rows, comparison if len(held) else None)


def _mean_size(calibration: Calibration, probabilities: Floats) -> float:
    if not len(probabilities):
        return np.nan
    return float(calibration.predict_set(probabilities, seed=0).sum(axis=1).mean())
