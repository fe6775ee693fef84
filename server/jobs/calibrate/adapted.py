"""The protocols of `adapt`: the sites learn a score together, and each sets its level alone."""

from typing import Any

from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.messages.adapting import NO_MIX, LabelTotals, LearntShape
from ....common.messages.settings import Settings
from ....common.queries import LabelCounts
from ...federation import Federation
from .shape import learn_shape

__all__ = ["adapted"]


def adapted(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[LabelTotals | LearntShape | None, dict[str, Any]]:
    """Return the release, or None where the sites need nothing, and details for the report."""
    if task.training_mix:
        summary = "The training mix is known, so each site adapts alone and sends nothing."
        return None, {"protocol": "local", "summary": summary}
    if len(federation.sites) == 1:
        if not task.is_regression:
            raise InputError(NO_MIX)
        return None, {"protocol": "local", "summary": "One site only: it adapts alone, free."}
    protocol = learn_shape if task.is_regression else _count_labels
    release, details = protocol(federation, task, settings, rho)
    return release, details | {"release": release.model_dump()}


def _count_labels(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[LabelTotals, dict[str, Any]]:
    noisy = federation.total(LabelCounts(task=task), rho)
    counts = noisy.values.reshape(-1, len(task.classes))
    sigma = noisy.sigma * len(counts) ** 0.5
    totals = LabelTotals(counts=tuple(counts.sum(axis=0).tolist()), sigma=sigma, sites=noisy.sites)
    return totals, {
        "protocol": "label-totals",
        "summary": "Each site adapts the model to its own label mix. One noisy sum of the label "
        "counts stands in for the training mix; a site that knows that mix needs no federation.",
    }
