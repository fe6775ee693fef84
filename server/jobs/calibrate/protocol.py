"""One calibration run: pick the protocol, and return its public outcome and report."""

import math
import shlex
from collections.abc import Callable
from typing import Any

import numpy as np

from ....common.conformal.task import Task
from ....common.errors import InputError
from ....common.messages.outcome import Outcome, Quantiles, ScoreTable
from ....common.messages.settings import Settings
from ....common.privacy.accounting import rho_for
from ....common.validation import Floats
from ...federation import Federation
from ...report import privacy_report
from .adapted import adapted
from .auto import auto
from .fedavg import dp_fedavg
from .histogram import histogram

__all__ = ["calibrate", "check_run", "hints"]

_RARE = 0.2  # a class with a smaller share of the cases
_Protocol = Callable[
    [Federation, Task, Settings, float], tuple[ScoreTable | Quantiles | None, dict[str, Any]]
]
_PROTOCOLS: dict[str, _Protocol] = {"auto": auto, "histogram": histogram, "dp-fedavg": dp_fedavg}


def check_run(task: Task, settings: Settings, *, baselines: bool = False) -> None:
    """Refuse settings that do not suit the task, before any budget is spent."""
    if settings.method not in _PROTOCOLS and not baselines:
        raise InputError(f"the baseline {settings.method} runs in in-process simulation only")
    settings.check(task)


def calibrate(
    federation: Federation, task: Task, settings: Settings
) -> tuple[Outcome, dict[str, Any]]:
    """Return what the sites need to finish, and the report. Both hold private releases only."""
    check_run(task, settings)
    if settings.period:
        federation.wrap = lambda query: query.model_copy(update={"period": settings.period})
    rho = rho_for(settings.epsilon, settings.delta)
    protocol = adapted if settings.adapt else _PROTOCOLS[settings.method]
    release, details = protocol(federation, task, settings, rho)
    settings = settings.model_copy(update={"aggregation": federation.aggregation})
    if isinstance(release, ScoreTable):
        details["table"] = release.model_dump(exclude={"kind"})
        details["cautions"] = _cautions(release)
        if not details["cautions"]:
            details["hints"] = hints(task, settings, np.sum(release.counts, axis=1))
    report = {
        "settings": settings.model_dump(),
        "task": task.model_dump(),
        **details,
        **privacy_report(federation, settings.delta),
    }
    return Outcome(task=task, settings=settings, release=release), report


def hints(task: Task, settings: Settings, counts: Floats) -> list[str]:
    """Point to cut-offs where one of two classes is rare. `counts` has the rows of each cell."""
    if len(task.classes) != 2 or settings.class_conditional or counts.sum() < 1:
        return []
    shares = counts.reshape(-1, 2).sum(axis=0) / counts.sum()
    if shares.min() >= _RARE:
        return []
    rare = task.classes[shares.argmin()]
    return [
        f"About {max(shares.min(), 0):.0%} of the cases are {rare!r}, so sets can reach "
        f"{1 - settings.alpha:.0%} coverage and still miss most of those. For a cut-off that "
        f"catches them, add --positive {shlex.quote(rare)} --sensitivity 0.95."
    ]


def _cautions(table: ScoreTable) -> list[str]:
    rows, cells = sum(map(sum, table.counts)), len(table.counts) * len(table.counts[0])
    noise = table.sigma * math.sqrt(cells)
    if rows >= 5 * noise:
        return []
    return [
        f"The noise drowns the table, which counts {max(rows, 0):,.0f} ± {2 * noise:,.0f} rows. "
        "Its label mix and curves mean little, and joining gains next to nothing."
    ]
