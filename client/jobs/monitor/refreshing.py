"""A site's calibration, moved to the working levels that the server published."""

from dataclasses import replace

import numpy as np

from ....common.errors import ProtocolError
from ....common.jobs.monitor import WorkingLevels
from ....common.periods import Period
from ...calibration import Calibration

__all__ = ["refreshed"]

_HIGHEST = 1.5  # a working level, as a multiple of its α


def refreshed(calibration: Calibration, levels: WorkingLevels) -> Calibration:
    """Take each threshold as `at_alpha` would at its working level, and keep the aim as it was.

    No level goes past a cap that is fixed in advance, so the floor at that cap holds whatever
    levels the server sends, for as long as the site's cases are like its calibration rows.
    """
    columns, stored = np.arange(calibration.table.shape[1]), calibration.alphas
    if len(levels.alphas) != len(columns) or calibration.adaptation:
        raise ProtocolError("the server's levels do not fit this site's calibration")
    names = calibration.classes if calibration.class_alpha else ("",)
    targets = [calibration.class_alpha.get(name, calibration.alpha) for name in names]
    caps = _HIGHEST * np.resize(targets, len(columns))
    at, at_cap = (
        (stored.searchsorted(alphas * (1 + 1e-12), side="right") - 1).clip(0)
        for alphas in (np.minimum(levels.alphas, caps), caps)
    )
    aims = np.union1d([calibration.alpha], targets)
    floors = None if levels.first_alarm else calibration.floors
    statement = (
        f"Refreshed for {Period.named(levels.period).following}. Tracking holds coverage near "
        "1 − α in the long run, over all sites together, and promises nothing for one period."
    )
    drift = f"Coverage drifted in {levels.first_alarm}, so the old floor no longer applies."
    return replace(
        calibration,
        alphas=aims,
        table=np.tile(calibration.table[at, columns], (len(aims), 1)),
        floors=None if floors is None else np.tile(floors[at_cap, columns], (len(aims), 1)),
        guarantee="approximate",
        statement=statement,
        notes=(*calibration.notes, *[drift] * bool(levels.first_alarm)),
    )
