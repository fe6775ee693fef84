"""A real site's reply to each call of the server.

`Agent.respond` is the only source of bytes for the network. It returns a proof of identity, an
answer from `Site.release`, a receipt, or a reason from a fixed list. Errors stay in the local log.
"""

import logging
import math
from functools import cache
from pathlib import Path
from types import NoneType

from ...common.errors import (
    BudgetError,
    FedcpError,
    InputError,
    LedgerError,
    ProtocolError,
    RefusalError,
)
from ...common.identity.keys import SiteKey
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.privacy.accounting import Event, rho_for
from ...common.privacy.masks import PairwiseMasks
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
from ..site.release import Site
from ..site.sqlite_ledger import SqliteLedger
from .config import KEY_FILE, LEDGER_FILE, SiteConfig
from .state import run_cost

__all__ = ["Agent", "Dismissed"]

_log = logging.getLogger(__name__)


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
        self._key, self.roster = SiteKey.load(config.state / KEY_FILE), Roster.load(config.roster)
        if self.roster.sites.get(config.name) != self._key.public:
            raise InputError(
                f"{config.roster} does not list {config.name!r} with this site's public key, "
                f"which is {self._key.public}"
            )
        if not config.jobs:
            raise InputError(f"the config allows no job; give it a table for one of {tuple(JOBS)}")
        self.ledger = SqliteLedger(config.state / LEDGER_FILE, config.privacy.total)
        self._masks = PairwiseMasks(config.name, self._key, self.roster.sites)
        self._noise, self._greeted = SecureNoise(), False
        self.dataset = cache(config.dataset)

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
        name, roster, job = self.config.name, self.roster.fingerprint, hello.job
        declined = self._objection(job)
        _log.info(
            "Connected. The server asks to %s at ε = %g%s.",
            job.name,
            job.settings.epsilon,
            f"; this site declines, since {REASONS[declined]}" if declined else "",
        )
        if declined == "task":
            theirs = getattr(job, job.agreed)
            _log.info("The server's are: %.2000s", theirs.model_dump_json(exclude_defaults=True))
        signature = self._key.sign(proof_statement(hello.challenge, roster, name))
        return Proof(site=name, roster=roster, signature=signature.hex(), declined=declined)

    def _objection(self, job: Job) -> Reason | None:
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
        rho = rho_for(asked.epsilon, asked.delta)
        after = self.ledger.spending().plus(Event(rho, rho))
        return None if after.fits(terms.budget, terms.delta) else "budget"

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
        )
        try:
            return site.release(ask.request)
        except RefusalError as refusal:
            return _decline("budget" if isinstance(refusal, BudgetError) else "terms", refusal)

    def _finish(self, result: Result) -> str | FedcpError:
        """Finishing reads exact rows, so the server gets the same receipt however it goes."""
        try:
            if result.job not in self.config.jobs:
                raise RefusalError(f"the server ran {result.job}, which the config does not allow")
            cost = self._privacy(result.run)
            path = self._save(result, cost)
        except Exception as error:
            _log.error("Could not use the result: %s", _described(error))
            return FedcpError("the run ended, and this site has no result from it")
        return (
            f"The run cost this site ε = {cost['epsilon']:.4g}; all its runs together, "
            f"{cost['epsilon_of_all_runs']:.4g} of {self.config.privacy.budget:g}. "
            + (f"Wrote {path}" if path else "The server holds the report.")
        )

    def _save(self, result: Result, cost: dict[str, float]) -> Path | None:
        job = JOBS[result.job]
        if not isinstance(result.outcome, job.spec.outcome or NoneType):
            raise ProtocolError(f"the server's result is not that of the job {result.job}")
        own = job.finish(result.outcome, self.config.name, self.dataset(result.job))
        if own is None:
            return None
        own.with_privacy(cost).save(path := self.config.out / job.result_file)
        for note in own.notes:
            _log.warning("About the calibration: %s", note)
        return path

    def _privacy(self, run: str) -> dict[str, float]:
        """State the cost from this site's own ledger, never from the server's word."""
        entries = [entry for entry in self.ledger.entries() if entry.run == run]
        cost = run_cost(entries, self.config.privacy.delta)
        return cost | {"epsilon_of_all_runs": self.ledger.epsilon()}


def _decline(reason: Reason, detail: object) -> Declined:
    _log.warning("Declined a request: %s.", detail)
    return Declined(reason=reason)


def _described(error: Exception) -> str:
    return str(error) if isinstance(error, FedcpError) else repr(error)
