"""The protocols of `adapt`: the sites learn a score together, and each sets its level alone."""

from typing import Any

from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.messages.adapting import NO_MIX, LabelTotals
from ....common.messages.settings import Settings
from ....common.queries import LabelCounts
from ...federation import Federation

__all__ = ["adapted"]


def adapted(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[LabelTotals | None, dict[str, Any]]:
    """Return the release, or None where the sites need nothing, and details for the report."""
    if task.training_mix:
        summary = "The training mix is known, so each site adapts alone and sends nothing."
        return None, {"protocol": "local", "summary": summary}
    if len(federation.sites) == 1:
        raise InputError(NO_MIX)
    noisy = federation.total(LabelCounts(task=task), rho)
    counts = noisy.values.reshape(-1, len(task.classes))
    sigma = noisy.sigma * len(counts) ** 0.5
    totals = LabelTotals(counts=tuple(counts.sum(axis=0).tolist()), sigma=sigma, sites=noisy.sites)
    return totals, {
        "protocol": "label-totals",
        "summary": "Each site adapts the model to its own label mix. One noisy sum of the label "
        "counts stands in for the training mix; a site that knows that mix needs no federation.",
        "release": totals.model_dump(),
    }
