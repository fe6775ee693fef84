"""A real site's reply to each call of the server.

`Agent.respond` is the only source of bytes for the network. It returns a proof of identity, an
answer from `Site.release`, a receipt, or a reason from a fixed list. Errors stay in the local log.
"""

import logging
import math
from datetime import date
from functools import cache

from ...common.errors import (
    BudgetError,
    FedcpError,
    InputError,
    LedgerError,
    ProtocolError,
    RefusalError,
)
from ...common.files.atomic import check_writable
from ...common.identity.keys import SiteKey
from ...common.identity.masks import PairwiseMasks
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.periods import Period
from ...common.privacy.accounting import Spending
from ...common.privacy.noise import SecureNoise
from ...common.wire.frames import (
    DISMISSALS,
    REASONS,
    Ask,
    Declined,
    Dismissal,
    Hello,
    Proof,
    Reason,
    Receipt,
    Reply,
    Result,
    VersionError,
    decode_call,
    encode,
    proof_statement,
)
from ..jobs.registry import JOBS, specs
from ..site.approval import Approval, UnapprovedError
from ..site.ledger import Budget, RunLimitError
from ..site.release import Site
from ..site.sqlite_ledger import SqliteLedger
from .approvals import account_for, approval_of, planned_cost, propose
from .config import KEY_FILE, LEDGER_FILE, SiteConfig
from .results import use_result

__all__ = ["Agent", "Dismissed", "ready_agent"]

_log = logging.getLogger(__name__)
_REFUSALS: dict[type[RefusalError], Reason] = {
    BudgetError: "budget",
    RunLimitError: "limit",
    UnapprovedError: "approval",
}


class Dismissed(ProtocolError):
    def __init__(self, why: str) -> None:
        super().__init__(f"the server sent this site away: {DISMISSALS[why]}")
        self.why = why


class Agent:
    """`ending` is set once a run is over for this site: to what came of it, or the error."""

    def __init__(self, config: SiteConfig) -> None:
        self.config = config
        self.ending: str | FedcpError | None = None
        if not config.roster.exists():
            raise InputError(f"{config.roster} is missing; the coordinator supplies it")
        self.key, self.roster = SiteKey.load(config.state / KEY_FILE), Roster.load(config.roster)
        if self.roster.sites.get(config.name) != self.key.public:
            raise InputError(
                f"{config.roster} does not list {config.name!r} with this site's public key, "
                f"which is {self.key.public}"
            )
        if not config.jobs:
            raise InputError(f"the config allows no job; give it a table for one of {tuple(JOBS)}")
        self.ledger = SqliteLedger(config.state / LEDGER_FILE, config.privacy.total)
        self.ledger.period_budget = config.privacy.per_period
        self._masks = PairwiseMasks(config.name, self.key, self.roster.sites)
        self._noise, self._greeted = SecureNoise(), False
        self._last_greeting: tuple[str, Job, Reason | None] | None = None
        self.dataset = cache(config.dataset)
        self._read_on = date.today()  # a site that keeps serving lacks the rows of later periods

    def respond(self, frame: bytes) -> bytes:
        try:
            return encode(self._reply(frame))
        except Exception as error:
            _log.error("Failed, and told the server nothing more: %s", _described(error))
            if isinstance(error, LedgerError):
                self.ending = error
            return encode(Declined(reason="failed"))

    def _reply(self, frame: bytes) -> Reply:
        try:
            call = decode_call(frame, specs())
        except ProtocolError as error:
            if not self._greeted:
                detail = f": {error}" if isinstance(error, VersionError) else ""
                stranger = f"the server at {self.config.server} is not fedcp, or is another version"
                self.ending = ProtocolError(stranger + detail)
            return _decline("invalid", error)
        if isinstance(call, Hello):
            self._greeted = True
            return self._prove(call)
        if isinstance(call, Ask):
            return self._answer(call)
        self.ending = Dismissed(call.why) if isinstance(call, Dismissal) else self._finish(call)
        return Receipt()

    def _prove(self, hello: Hello) -> Proof:
        name, roster = self.config.name, self.roster.fingerprint
        declined = self._objection(hello.run, hello.job)
        if self._last_greeting != (greeting := (hello.run, hello.job, declined)):
            self._last_greeting = greeting
            self._tell_owner(*greeting)
        return Proof(
            site=name,
            roster=roster,
            signature=self.key.sign(proof_statement(hello.challenge, roster, name)).hex(),
            declined=declined,
            limits=tuple((limit.epsilon, limit.delta) for limit in self._limits(hello.run)),
        )

    def _tell_owner(self, run: str, job: Job, declined: Reason | None) -> None:
        asks = f"The server asks to {job.name} at ε = {job.settings.epsilon:g}, in the run {run}"
        if declined == "approval":
            propose(self.config, run, job, self.roster)
            _log.info("%s. Nothing leaves until the owner has agreed, with fedcp approve.", asks)
            return
        _log.info(
            "%s%s.", asks, f"; this site declines, since {REASONS[declined]}" if declined else ""
        )
        if declined == "task":
            theirs = getattr(job, job.agreed)
            _log.info("The server's are: %.2000s", theirs.model_dump_json(exclude_defaults=True))

    def _approval(self, run: str) -> Approval | None:
        """An approval is of the sites' keys too, so it lapses when the roster changes."""
        approval = approval_of(self.ledger, run) if self.config.privacy.approve_each_run else None
        return approval if approval and approval.roster == self.roster.fingerprint else None

    def _limits(self, run: str) -> list[Budget]:
        approval, most = self._approval(run), self.config.privacy.policy.max_per_run
        return [limit for limit in (most, approval and approval.limit) if limit]

    def _objection(self, run: str, job: Job) -> Reason | None:
        """Say early what would be refused later, so that no site pays for a void round.

        This is a courtesy. The protection lies in `Site.release`, which checks every request.
        """
        terms, asked = self.config.privacy, job.settings
        if job.name not in self.config.jobs:
            return "job"
        if not JOBS[job.name].suits(job, getattr(self.config, job.name)):
            return "task"
        summed = asked.aggregation != "plain" and len(self.roster.sites) >= asked.colluders + 2
        if (asked.epsilon == math.inf and not terms.allow_no_noise) or (
            summed
            and (asked.colluders < terms.colluders or len(self.roster.sites) < terms.min_sites)
        ):
            return "terms"
        cost = planned_cost(job)
        if job.period and Period.named(job.period).end > self._read_on:
            _log.warning("To serve %s, start this site after that period's end.", job.period)
            return "terms"
        if terms.max_per_run and not Spending().plus(cost).fits(terms.max_per_run, terms.delta):
            return "limit"
        begun = any(entry.run == run for entry in self.ledger.entries())  # and so, partly paid
        spent, budget, _ = account_for(job, self.config, self.ledger)
        if not (begun or spent.plus(cost).fits(budget, terms.delta)):
            return "budget"
        if not terms.approve_each_run:
            return None
        if approval := self._approval(run):
            return None if approval.job == job else "terms"
        return "terms" if self.ledger.approved(run) else "approval"

    def _answer(self, ask: Ask) -> Reply:
        if ask.job not in self.config.jobs:
            return _decline("job", f"the config has no [{ask.job}] table")
        site = Site(
            name=self.config.name,
            dataset=self.dataset(ask.job),
            ledger=self.ledger,
            policy=self.config.privacy.policy,
            noise=self._noise,
            masks=self._masks,
            job=ask.job,
            approval=self._approval(ask.request.run),
            today=lambda: self._read_on,
        )
        try:
            return site.release(ask.request)
        except RefusalError as refusal:
            return _decline(_REFUSALS.get(type(refusal), "terms"), refusal)

    def _finish(self, result: Result) -> str | FedcpError:
        """Finishing reads exact rows, so the server gets the same receipt however it goes."""
        try:
            if result.job not in self.config.jobs:
                raise RefusalError(f"the server ran {result.job}, which the config does not allow")
            return use_result(result, self.config, self.dataset(result.job), self.ledger)
        except Exception as error:
            _log.error("Could not use the result: %s", _described(error))
            return FedcpError("the run ended, and this site has no result from it")


def ready_agent(config: SiteConfig) -> Agent:
    """Return an agent whose key, roster, ledger, rows and output folder are all usable."""
    agent = Agent(config)
    for job in config.jobs:
        agent.dataset(job)
    agent.ledger.try_write()
    check_writable(config.out)
    _log.info(
        "%r allows: %s. It has spent ε = %.4g of %g. The roster's fingerprint is %.32s.",
        config.name,
        ", ".join(config.jobs),
        agent.ledger.epsilon(),
        config.privacy.budget,
        agent.roster.fingerprint,
    )
    return agent


def _decline(reason: Reason, detail: object) -> Declined:
    _log.warning("Declined a request: %s.", detail)
    return Declined(reason=reason)


def _described(error: Exception) -> str:
    return str(error) if isinstance(error, FedcpError) else repr(error)
