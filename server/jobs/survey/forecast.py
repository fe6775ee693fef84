"""Sharing out a survey's budget, and telling beforehand whether the noise will drown its result."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ....common.conformal.layout import CalibratorName
from ....common.errors import FedcpWarning
from ....common.jobs.survey import SurveySettings
from ....common.privacy.accounting import Event, Spending, rho_for
from ....common.privacy.noise import noise_scale
from ....common.queries import UNIT
from ....common.queries.survey import AuditTerms, SurveyQuery, SurveyTask
from ...federation import NoisySum
from .estimates import estimates
from .wording import drowned, listed

__all__ = ["CENSUS_SHARE", "NoiseWarning", "blocks_for", "rho_of_each", "warn_of_noise"]

CENSUS_SHARE = 0.03  # of ρ

_Offers = Mapping[CalibratorName, Sequence[str]]  # for each calibrator, the sites that run it


class NoiseWarning(FedcpWarning):
    """A survey's main figures are expected to be mostly noise."""


def blocks_for(rows: float, terms: AuditTerms) -> int:
    """Return how many blocks a site of this size forms."""
    return max(round(rows / terms.block_rows), 1)


def rho_of_each(settings: SurveySettings, offers: _Offers) -> float:
    """Return what each calibrator's sum may cost."""
    rest = (1 - CENSUS_SHARE) * rho_for(settings.epsilon, settings.delta)
    return rest / max(sum(map(bool, offers.values())), 1)


def warn_of_noise(
    task: SurveyTask,
    settings: SurveySettings,
    rows: Mapping[str, float],
    offers: _Offers,
    *,
    secure: bool,
) -> None:
    """Warn if sites of these sizes would give mostly noise, and say what would be enough.

    It supposes that every block gives a result, and that each measure is at its public default.
    """
    terms, rho = settings.terms(task), rho_of_each(settings, offers)
    lost: dict[str, list[str]] = {}
    excess = 1.0  # how many times too large the noise is
    for name, sites in offers.items():
        if not sites:
            continue
        query, count = SurveyQuery(task=task, terms=terms, calibrator=name), len(sites)
        shares = count - settings.colluders if secure and count >= settings.colluders + 2 else 1
        sigma = noise_scale(query.sensitivity, rho, shares=shares) * math.sqrt(count) / UNIT
        vectors = max(sum(_vectors(query, rows[site]) for site in sites), 1)
        if measures := _drowned(query, vectors, sigma):
            lost.setdefault(listed(measures), []).append(name)
            while _drowned(query, vectors, sigma / excess):
                excess *= 1.1
    if lost:
        what = "; ".join(f"the {measures} of {listed(names)}" for measures, names in lost.items())
        message = (
            f"at ε = {settings.epsilon:g}, with about {sum(rows.values()):,.0f} rows in all, the "
            f"noise is likely to drown {what}. {_remedy(settings, terms, rows, offers, excess)}"
        )
        warnings.warn(message, NoiseWarning, stacklevel=3)


def _vectors(query: SurveyQuery, rows: float) -> float:
    """Return how many vectors a site sums: one for each block that it evaluates, or each unit."""
    blocks = blocks_for(rows, query.terms)
    used = math.ceil(blocks / query.terms.stride(blocks))
    if query.terms.by_row(query.calibrator or ""):
        return rows / query.task.rows_per_person * used / blocks
    return used


def _drowned(query: SurveyQuery, vectors: float, sigma: float) -> list[str]:
    expected = np.zeros(query.length)
    expected[0] = vectors * query.vectors.weights[0]  # the count; a default value adds nothing
    return drowned(estimates(query, NoisySum(expected, sigma, ())))


def _remedy(
    settings: SurveySettings,
    terms: AuditTerms,
    rows: Mapping[str, float],
    offers: _Offers,
    excess: float,
) -> str:
    """The noise in a mean falls with the number of blocks, and with the root of each sum's ρ."""
    rho = excess**2 * rho_for(settings.epsilon, settings.delta)
    epsilon = Spending().plus(Event(rho, rho)).epsilon(settings.delta)
    blocks = [excess * min(blocks_for(count, terms), terms.max_blocks) for count in rows.values()]
    more = f"about {_rounded_up(sum(blocks) * terms.block_rows)} rows"
    most = math.ceil(1.2 * max(blocks))  # with room: one block too many halves those evaluated
    if most > terms.max_blocks:
        more += f" with max_blocks of {_rounded_up(most)} or more"
    remedy = f"It would take ε of about {_rounded_up(epsilon)}, or {more}"
    surveyed = sum(map(bool, offers.values()))
    if fewer := math.floor(surveyed / excess**2):
        return f"{remedy}, or fewer calibrators ({fewer} at most)"
    return remedy + (". Fewer calibrators would help too, but not enough" if surveyed > 1 else "")


def _rounded_up(value: float) -> str:
    """To two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / step) * step:,.12g}"
