"""A survey: a census of the sites, and then one noisy sum for each calibrator."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....common.conformal.layout import CALIBRATORS
from ....common.errors import ProtocolError
from ....common.jobs.survey import SurveySettings
from ....common.limits import MAX_ROWS
from ....common.privacy.accounting import rho_for
from ....common.queries.survey import OFFERED, SurveyQuery, SurveyTask
from ...federation import Federation, NoisySum
from ...report import privacy_report
from . import wording
from .estimates import CONFIDENCE, estimates
from .forecast import CENSUS_SHARE, blocks_for, rho_of_each, warn_of_noise

__all__ = ["survey"]


def survey(federation: Federation, task: SurveyTask, settings: SurveySettings) -> dict[str, Any]:
    """Return the report, which holds private releases only.

    The census gives each site's noisy row count, which sets its number of blocks. If those
    counts are too small for the noise, a warning says so before the rest of the budget is spent.
    """
    terms = settings.terms(task)
    rho = rho_for(settings.epsilon, settings.delta)
    federation.expect(1 + len(settings.calibrators))
    census = federation.each(SurveyQuery(task=task, terms=terms), CENSUS_SHARE * rho)
    rows = {site: min(max(float(c.values[0]), 0.0), MAX_ROWS) for site, c in census.items()}
    blocks = {site: blocks_for(count, terms) for site, count in rows.items()}
    offers = {name: _offering(census, name) for name in settings.calibrators}
    share = rho_of_each(settings, offers)
    warn_of_noise(task, settings, rows, offers, secure=federation.aggregation == "secure")

    results: dict[str, dict[str, Any]] = {}
    skipped: dict[str, str] = {}
    for name, sites in offers.items():
        query = SurveyQuery(task=task, terms=terms, calibrator=name, blocks=blocks)
        try:
            answer = _total_among(federation, sites, query, share)
        except ProtocolError as error:
            skipped[name] = str(error)
        else:
            results[name] = _result(name, query, answer)
    if not results:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
        raise ProtocolError(f"no calibrator could be surveyed ({reasons})")

    first, ranking = next(iter(results.values())), wording.ranking(results, noisy=rho < math.inf)
    return {
        "protocol": "survey",
        "summary": wording.summary(results, ranking),
        "settings": settings.model_dump()
        | terms.model_dump()
        | {"aggregation": federation.aggregation},
        "task": task.model_dump(),
        **{measure: first[measure] for measure in ("coverage", "mean_size", "pinball_loss")},
        "confidence": CONFIDENCE,
        "guarantee": "approximate",
        "ranking": ranking,
        "cautions": wording.cautions(results, skipped),
        "calibrators": results,
        "skipped": skipped,
        "census": {site: {"rows": round(rows[site]), "blocks": blocks[site]} for site in rows},
        **privacy_report(federation, settings.delta),
    }


def _offering(census: Mapping[str, NoisySum], name: str) -> list[str]:
    position = 1 + CALIBRATORS.index(name)
    return [site for site, answer in census.items() if answer.values[position] > OFFERED / 2]


def _total_among(
    federation: Federation, sites: Sequence[str], query: SurveyQuery, rho: float
) -> NoisySum:
    """Ask only these sites. If they are too few for a secure sum, each adds the full noise."""
    everyone = federation.sites
    asked = tuple(site for site in everyone if site in sites)
    if not asked:
        raise ProtocolError("no site offers it")
    federation.sites = asked
    try:
        if len(asked) >= federation.colluders + 2:
            return federation.total(query, rho)
        answers = federation.each(query, rho)
    finally:
        federation.sites = tuple(site for site in everyone if site not in federation.dropped)
    values = np.sum([answer.values for answer in answers.values()], axis=0)
    return NoisySum(values, math.hypot(*(a.sigma for a in answers.values())), tuple(answers))


def _result(name: str, query: SurveyQuery, answer: NoisySum) -> dict[str, Any]:
    terms = query.terms
    counts = [query.blocks[site] for site in answer.sites]
    used = sum(math.ceil(count / terms.stride(count)) for count in counts)
    return estimates(query, answer) | {
        "sites": list(answer.sites),
        "blocks": None if terms.by_row(name) else used,
        "block_rows": 1 if terms.by_row(name) else terms.block_rows,
        "measured": wording.measured(name, terms),
        "protected": wording.protected(name, terms),
    }
