"""Runs that wait for the owner: keeping the latest, showing it, and recording the approval."""

import json
import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.files.documents import open_document, to_json, write_document
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.privacy.accounting import Event, Spending, rho_for
from ..jobs.registry import JOBS
from ..site.approval import Approval
from ..site.ledger import Budget
from ..site.periods import NOT_COVERED, period_of
from ..site.sqlite_ledger import SqliteLedger
from .config import SiteConfig

__all__ = [
    "account_for",
    "approval_of",
    "approve",
    "in_words",
    "pending",
    "planned_cost",
    "propose",
]

_KIND = "pending-run"


def planned_cost(job: Job) -> Event:
    """Return what a run costs if no round is void."""
    rho = rho_for(job.settings.epsilon, job.settings.delta)
    return Event(rho, rho)


def account_for(job: Job, config: SiteConfig, ledger: SqliteLedger) -> tuple[Spending, float, bool]:
    """Return what is spent of the budget that bears a run, its ε, and whether it is a period's."""
    periods, cost = config.privacy.periods, planned_cost(job)
    if periods and job.period:
        cost = periods.charged(cost, job.period, getattr(config, job.name).reading.time)
    account = period_of(cost)
    budget = periods.budget if periods and account else config.privacy.budget
    return ledger.accounts().get(account, Spending()), budget, account is not None


def propose(config: SiteConfig, run: str, job: Job, roster: Roster) -> None:
    """Keep a run for the owner to look at, in place of any earlier one."""
    limit, delta = Budget(job.settings.epsilon, job.settings.delta), config.privacy.delta
    if limit.delta > delta:  # a large δ must not make a run look cheap
        limit = Budget(Spending().plus(planned_cost(job)).epsilon(delta) * (1 + 1e-6), delta)
    sites = tuple(sorted(roster.sites))
    asked = Approval(run=run, job=job, sites=sites, roster=roster.fingerprint, limit=limit)
    write_document(_path(config), _KIND, _document(asked))


def pending(config: SiteConfig) -> Approval:
    """Return the run that a server last asked this site to approve."""
    if not config.privacy.approve_each_run:
        raise InputError("this site needs no approval; for that, set privacy.approve_each_run")
    if not _path(config).exists():
        raise InputError("no run waits for approval; fedcp site must first hear from the server")
    with open_document(_path(config), _KIND) as saved:
        return _parse(saved)


def approve(ledger: SqliteLedger, asked: Approval) -> None:
    """Agree to exactly these terms, whatever the server has proposed since they were shown."""
    time = datetime.now(UTC).isoformat(timespec="seconds")
    ledger.approve(asked.run, to_json(_document(asked) | {"time": time}, indent=None))


def approval_of(ledger: SqliteLedger, run: str) -> Approval | None:
    terms = ledger.approved(run)
    return None if terms is None else _parse(json.loads(terms))


def in_words(asked: Approval, config: SiteConfig, ledger: SqliteLedger) -> dict[str, str]:
    """Say what the owner is asked to agree to, topic by topic."""
    terms, job, limit = config.privacy, asked.job, asked.limit
    purpose, leaves = job.plain_words()
    settings = job.model_dump(exclude={"name", job.agreed}, exclude_defaults=True)
    spent, budget, of_period = account_for(job, config, ledger)
    now, after = (each.epsilon(terms.delta) for each in (spent, spent.plus(planned_cost(job))))
    whose = "that period's own" if of_period else "a"
    if limit.epsilon == math.inf:
        cost = "Unlimited. The answers will have NO noise, and are not private."
    else:
        cost = f"At most ε = {limit.epsilon:.4g}, at δ = {limit.delta:g}, even if rounds repeat."
    return {
        "Run": asked.run,
        "Job": f"{job.name}. {purpose}",
        "Settings": to_json(settings, indent=None) if settings else "The defaults.",
        "Who takes part": f"{', '.join(map(repr, asked.sites))}, or some of these "
        f"(roster {asked.roster:.32}).",
        "What will leave": f"{leaves} No row leaves. Each answer is either masked in a sum over "
        f"{terms.min_sites} or more sites, or carries the full noise.",
        "Cost": f"{cost} That holds if at most {max(job.settings.colluders, terms.colluders)} "
        "other site(s) side with the server.",
        "What remains": f"Of {whose} budget of ε = {budget:g}, "
        f"{now:.4g} is spent, and about {after:.4g} will be."
        + f" That leaves {budget - after:.4g}." * (after < math.inf)
        + f" {NOT_COVERED}" * bool(terms.periods),
    }


def _path(config: SiteConfig) -> Path:
    return config.state / "pending.json"


def _document(asked: Approval) -> dict[str, Any]:
    return vars(asked) | {"job": asked.job.model_dump(), "limit": vars(asked.limit)}


def _parse(saved: dict[str, Any]) -> Approval:
    return Approval(
        run=saved["run"],
        job=JOBS[saved["job"]["name"]].spec.checked(**saved["job"]),
        sites=tuple(saved["sites"]),
        roster=saved["roster"],
        limit=Budget(float(saved["limit"]["epsilon"]), saved["limit"]["delta"]),
    )
