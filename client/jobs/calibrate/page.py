"""A site's own page on its calibration: what it got, what holds, and what it paid."""

from pathlib import Path
from typing import Any

import numpy as np

from ....common.files.atomic import write_atomically
from ....common.reports.pages import render
from ....common.reports.thresholds import aim, threshold_cells
from ....common.reports.verdicts import site_verdict
from ...calibration import Calibration

__all__ = ["write_page"]


def write_page(path: Path, calibration: Calibration, facts: dict[str, Any], **more: Any) -> str:
    """`more` adds to the calibration's summary. Return the page's opening sentences."""
    task, site = calibration.task, calibration.summary() | more
    alphas = dict(calibration.class_alpha)
    settings: dict[str, Any] = {"method": calibration.method, "alpha": calibration.alpha}
    by_class = np.size(calibration.floor) > max(len(calibration.groups), 1)
    if calibration.positive is None:
        settings |= {"class_conditional": by_class or bool(alphas), "class_alpha": alphas}
    else:
        missed = alphas.pop(calibration.positive, calibration.alpha)
        settings |= {"positive": calibration.positive, "sensitivity": 1 - missed}
        if calibration.rules_in:
            settings["specificity"] = 1 - min(alphas.values(), default=calibration.alpha)
    verdict = site_verdict(site, aim(settings, task))
    floors = np.ravel(calibration.floor)
    if calibration.positive is not None:
        floors = floors.reshape(-1, 2)[:, task.classes.index(calibration.positive)]
    page = render(
        __package__,
        report=facts | {"settings": settings, "task": task.model_dump()},
        verdict=verdict,
        site=site,
        cells=threshold_cells(site, task),
        floor=np.floor(1000 * floors.min()) / 1000,
    )
    write_atomically(path, page, private=True)
    return verdict
