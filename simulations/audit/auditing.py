"""Ask real sites each worst case many times, and compare what leaks with what the ledger says."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import get_args

import numpy as np

from ...client.site.ledger import Ledger
from ...common.errors import FedcpError, FedcpWarning, InputError
from ...common.messages.settings import Privacy
from ...common.queries import AnyQuery, PartQuery, PredictionQuery, ScoreQuery, SurveyQuery
from ...common.training.modules import require_torch
from ...common.validation import check_choice, check_count, check_fraction
from ...server.federation import Progress
from .bounds import gather_evidence
from .case import Case
from .direct import check_noise, due_noise, exact_move
from .file_cases import file_cases
from .files import FileCase, started
from .finding import LARGE_DELTA, Finding
from .releases import charged, observe
from .score_cases import score_cases

__all__ = ["LARGE_DELTA", "Finding", "audit", "cases_of", "examine", "examine_files"]

_QUERIES = {kind.model_fields["kind"].default: kind for kind in get_args(get_args(AnyQuery)[0])}
_LONGEST_PILOT = 100


def audit(
    queries: Iterable[str] | None = None,
    *,
    epsilon: float = 1.0,
    delta: float = 1e-6,
    runs: int = 1000,
    confidence: float = 0.99,
    progress: Progress | None = None,
) -> list[Finding]:
    """Test by experiment that a site leaks no more than its ledger says.

    Finding no violation proves nothing. There is no seed, since the samplers under test take none.

    Parameters
    ----------
    queries : iterable of str, optional
        Kinds of query, such as "label-counts". All by default.
    epsilon, delta : float
        What each release is to cost.
    runs : int
        Releases on each of a case's two data sets, from 100 to 100,000. More show smaller faults.
    confidence : float
        The least chance that a sound installation passes every check of every case.
    progress : callable, optional
        Called with the number of cases done, and the number in all.

    Returns
    -------
    list of Finding
        One for each case.

    Examples
    --------
    >>> findings = audit(["label-counts"], runs=100, confidence=1 - 1e-9)
    >>> findings[0]
    <Finding label-counts, one row: no violation>
    >>> findings[0].move
    1.0
    """
    privacy = Privacy.checked(epsilon=epsilon, delta=delta)
    if epsilon == np.inf:
        raise InputError("an infinite epsilon claims nothing, so there is nothing to audit")
    check_count(runs, "runs", least=100, most=100_000)
    risk = 1 - check_fraction(confidence, "confidence")
    cases, findings = cases_of(queries), []
    kinds = {case.query.kind for case in cases}
    files = [case for case in file_cases() if case.query.kind in kinds]
    every: list[Case | FileCase] = [*cases, *files]
    for done, case in enumerate(every):
        if progress:
            progress(done, len(every))
        if isinstance(case, FileCase):
            findings.append(examine_files(case, privacy))
        else:
            findings.append(examine(case, privacy, runs=runs, risk=risk / len(cases)))
    return findings


def cases_of(queries: Iterable[str] | None = None) -> list[Case]:
    """Return the cases of these kinds of query. Without torch, "all" leaves training out."""
    names = [queries] if isinstance(queries, str) else list(queries or _QUERIES)
    kinds = tuple(_QUERIES[check_choice(name, "query", _QUERIES)] for name in names)
    cases: list[Case] = []
    if any(issubclass(kind, ScoreQuery | PredictionQuery) for kind in kinds):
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
    """Audit one case. The checks of ε and of the noise share the `risk` of a false alarm."""
    pilot, ledger = min(runs // 4, _LONGEST_PILOT), charged(case, privacy)
    (absent, present), noise = observe(case, privacy, pilot + runs)
    hint = np.zeros(absent.shape[1])
    hint[: case.query.length] = exact_move(case.query, case.absent, case.present)
    evidence = gather_evidence(absent, present, hint, pilot=pilot, risk=risk / 2)
    events = (entry.event for entry in ledger.entries())
    due = due_noise(case.query, events, all_collude=case.all_collude)
    return replace(
        _claim(case, ledger, privacy),
        lower_bound=evidence.epsilon(privacy.delta),
        lower_bound_at_large_delta=evidence.epsilon(LARGE_DELTA),
        move=float(np.linalg.norm(hint)) / case.query.sensitivity,
        **check_noise(noise, due, risk=risk / 2)._asdict(),
    )


def examine_files(case: FileCase, privacy: Privacy) -> Finding:
    """Audit a site's reader. The move is exact, so this needs no runs and gives no false alarm."""
    with started(case) as (absent, present):
        alone = Case(case.query, f"file: {case.variant}", absent, absent)
        claim = _claim(alone, charged(alone, privacy), privacy)
        if isinstance(present, str):
            return replace(claim, refusal=present)
        move = np.linalg.norm(exact_move(case.query, absent, present))
        return replace(claim, move=float(move) / case.query.sensitivity)


def _claim(case: Case, ledger: Ledger, privacy: Privacy) -> Finding:
    """Return what the ledger claims, with no evidence against it yet."""
    claimed, at_large_delta = (
        ledger.spending().epsilon(delta, all_collude=case.all_collude)
        for delta in (privacy.delta, LARGE_DELTA)
    )
    return Finding(case.query.kind, case.variant, claimed, 0.0, at_large_delta, 0.0)
