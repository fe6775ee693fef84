"""Ask real sites each worst case many times, and compare what leaks with what the ledger says."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import get_args

import numpy as np

from ...client.site.ledger import Ledger
from ...client.site.release import Dataset, Site
from ...common.errors import FedcpError, FedcpWarning, InputError
from ...common.messages.request import Request
from ...common.messages.settings import Privacy
from ...common.privacy.accounting import noise_multiplier_for, rho_for
from ...common.queries import AnyQuery, GradientSteps, PartQuery, ScoreQuery, SurveyQuery
from ...common.training.modules import require_torch
from ...common.validation import Floats, Ints, check_choice, check_count, check_fraction
from ...server.federation import Progress
from ..runtimes.inprocess import simulated_sites
from .bounds import gather_evidence
from .case import RUN, SITE, Case
from .score_cases import score_cases

__all__ = ["LARGE_DELTA", "Finding", "audit", "cases_of", "examine"]

# A ledger's claim holds at every δ. At a large one, far fewer runs can refute a false claim.
LARGE_DELTA = 0.05
_QUERIES = {kind.model_fields["kind"].default: kind for kind in get_args(get_args(AnyQuery)[0])}
_LONGEST_PILOT = 100


@dataclass(frozen=True)
class Finding:
    """The ledger's ε and the lower bound on the true one: at the audit's δ, and at δ = 0.05."""

    query: str
    variant: str
    claimed: float
    lower_bound: float
    claimed_at_large_delta: float
    lower_bound_at_large_delta: float

    @property
    def violation(self) -> bool:
        return (
            self.lower_bound > self.claimed
            or self.lower_bound_at_large_delta > self.claimed_at_large_delta
        )


def audit(
    queries: Iterable[str] | None = None,
    *,
    epsilon: float = 1.0,
    delta: float = 1e-6,
    runs: int = 2000,
    confidence: float = 0.99,
    progress: Progress | None = None,
) -> list[Finding]:
    """Audit these kinds of query, or all, with `runs` releases on each of two neighbours.

    All the lower bounds hold together with the given confidence. Finding no violation proves
    nothing. There is no seed, since the samplers under test take none.
    """
    privacy = Privacy.checked(epsilon=epsilon, delta=delta)
    if epsilon == np.inf:
        raise InputError("an infinite epsilon claims nothing, so there is nothing to audit")
    check_count(runs, "runs", least=100, most=100_000)
    risk = 1 - check_fraction(confidence, "confidence")
    cases, findings = cases_of(queries), []
    for done, case in enumerate(cases):
        if progress:
            progress(done, len(cases))
        findings.append(examine(case, privacy, runs=runs, risk=risk / len(cases)))
    return findings


def cases_of(queries: Iterable[str] | None = None) -> list[Case]:
    """Return the cases of these kinds of query. Without torch, "all" leaves training out."""
    names = [queries] if isinstance(queries, str) else list(queries or _QUERIES)
    kinds = tuple(_QUERIES[check_choice(name, "query", _QUERIES)] for name in names)
    cases: list[Case] = []
    if any(issubclass(kind, ScoreQuery) for kind in kinds):
        cases += score_cases()
    if SurveyQuery in kinds:
        from .survey_cases import survey_cases

        cases += survey_cases()
    if any(issubclass(kind, PartQuery) for kind in kinds) and _can_train(asked=bool(queries)):
        from .training_cases import training_cases

        cases += training_cases()
    return [case for case in cases if isinstance(case.query, kinds)]


def _can_train(*, asked: bool) -> bool:
    try:
        require_torch()
    except FedcpError as error:
        if asked:
            raise
        warnings.warn(f"the training queries are not audited: {error}", FedcpWarning, stacklevel=4)
        return False
    return True


def examine(case: Case, privacy: Privacy, *, runs: int, risk: float) -> Finding:
    """Audit one case. Its lower bounds are wrong with probability `risk` at most."""
    pilot = min(runs // 4, _LONGEST_PILOT)
    without, with_unit = (
        list(islice(_observations(case, _sites(case, held, privacy), privacy), pilot + runs))
        for held in (case.absent, case.present)
    )
    absent, present, hint = _aligned(without, with_unit, _exact_shift(case))
    evidence = gather_evidence(absent, present, hint, pilot=pilot, risk=risk)
    spent = _charged(case, privacy).spending()
    return Finding(
        case.query.kind,
        case.variant,
        spent.epsilon(privacy.delta, all_collude=case.all_collude),
        evidence.epsilon(privacy.delta),
        spent.epsilon(LARGE_DELTA, all_collude=case.all_collude),
        evidence.epsilon(LARGE_DELTA),
    )


def _participants(case: Case) -> list[str]:
    return [SITE, *(f"other-{number}" for number in range(1, case.sites))]


def _sites(case: Case, held: Dataset, privacy: Privacy) -> list[Site]:
    """Return the honest sites, the audited one first. Their masks, which would cancel, are off."""
    datasets = dict.fromkeys(_participants(case)[: case.honest], case.absent) | {SITE: held}
    return list(simulated_sites(datasets, privacy, rng=None).values())


def _observations(case: Case, sites: Sequence[Site], privacy: Privacy) -> Iterator[Ints]:
    query, rho = case.query, rho_for(privacy.epsilon, privacy.delta)
    if isinstance(query, GradientSteps):
        noise = noise_multiplier_for(
            privacy.epsilon, privacy.delta, rate=query.rate, steps=query.steps
        )
        rho = query.steps / (2 * noise**2)
    for number in range(2**31):
        request = Request.checked(
            run=RUN,
            round=number,
            query=query,
            rho=rho,
            aggregation="plain" if case.honest is None else "secure",
            participants=_participants(case),
        )
        yield np.sum([site.release(request) for site in sites], axis=0)


def _charged(case: Case, privacy: Privacy) -> Ledger:
    """Return the ledger of a site that has answered once."""
    sites = _sites(case, case.present, privacy)
    next(_observations(case, sites, privacy))
    return sites[0].ledger


def _exact_shift(case: Case) -> Ints:
    """Return the way that the added unit moves a sum. A sampled one may leave it out at times."""
    nothing = np.zeros(case.query.length, dtype=np.int64)
    present, absent = (
        np.sum([held.total(case.query, SITE, nothing) for _ in range(32)], axis=0)
        for held in (case.present, case.absent)
    )
    return present - absent


def _aligned(absent: list[Ints], present: list[Ints], hint: Ints) -> tuple[Floats, Floats, Floats]:
    """Return rows of one width. Each ends with its answer's length, which could leak too."""
    answers = [*absent, *present, hint]
    table = np.zeros((len(answers), max(map(len, answers)) + 1), dtype=np.int64)
    for row, answer in zip(table, answers, strict=True):
        row[: len(answer)], row[-1] = answer, len(answer)
    moved = (table[:-1] - table[0]).astype(np.float64)  # subtracted first, to keep every digit
    return moved[: len(absent)], moved[len(absent) :], table[-1].astype(np.float64)
