"""Neighbouring holdings that lie far apart, for testing a survey's privacy."""

from dataclasses import replace

import numpy as np

from ..client.local.rows import Rows
from ..client.survey import SurveyHoldings
from ..common.messages.survey import SurveySettings
from ..common.queries import SurveyQuery

__all__ = ["distant_neighbours"]

_EXTREME = 1e6


def distant_neighbours(
    calibrator: str, *, seed: int = 0, tries: int = 20
) -> tuple[SurveyQuery, SurveyHoldings, SurveyHoldings]:
    """Return a query of one block, and two holdings that differ by one row with an extreme target.

    Of `tries` such rows, it is the one that moves the exact answer most. In a stream, the row
    fills a blank step.
    """
    rng = np.random.default_rng(seed)
    settings = SurveySettings.checked(
        task={"numeric": ["x"]}, calibrators=[calibrator], max_width=40
    )
    query = SurveyQuery(
        task=settings.task, terms=settings.terms(), calibrator=settings.calibrators[0]
    )
    x = rng.uniform(-1, 1, 100)
    rows = Rows.from_arrays(x, x + 0.3 * rng.normal(size=len(x)))

    def pair(step: int) -> tuple[SurveyHoldings, SurveyHoldings]:
        targets = rows.targets.copy()
        targets[step] = np.nan
        without = replace(rows, targets=targets.copy())
        targets[step] = _EXTREME
        if calibrator != "online":
            without = without.take(without.complete)
        return SurveyHoldings(query.task, without), SurveyHoldings(
            query.task, replace(rows, targets=targets)
        )

    def distance(holdings: tuple[SurveyHoldings, SurveyHoldings]) -> float:
        nothing = np.zeros(query.length, dtype=np.int64)
        one, other = (held.total(query, "site", nothing) for held in holdings)
        return float(np.linalg.norm(one - other))

    return query, *max(map(pair, rng.permutation(len(x))[:tries]), key=distance)
