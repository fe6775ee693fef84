"""One real run: gather the sites, run the job, hand out the result, and write the report."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from ...common.errors import FedcpError, InputError, ProtocolError
from ...common.files.atomic import check_writable
from ...common.files.documents import write_document
from ...common.files.runs import make_latest, run_folder
from ...common.identity.roster import Roster
from ...common.wire.frames import REASONS, Result
from ..federation import Progress
from ..jobs.registry import JOBS
from .checkpoint import Checkpoint
from .config import ServerConfig
from .resuming import RunTransport, SavedFederation

__all__ = ["LEFT_OUT", "Run"]

_log = logging.getLogger(__name__)
LEFT_OUT = "the coordinator went on without it"


@dataclass
class Run:
    """One run of the config's job. Making it checks all that can be checked with no site."""

    config: ServerConfig
    progress: Progress | None = None
    watch: Callable[[], None] | None = None  # called while waiting; it may raise
    resume: bool = False  # go on with the unfinished run, if there is one
    without: Collection[str] = ()  # sites not to wait for
    pages: bool = True  # False writes report.json alone
    report: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.roster = Roster.load(self.config.roster)
        settings, listed = self.config.chosen.settings, len(self.roster.sites)
        self.job = JOBS[self.config.job]
        self.job.check(self.config.chosen, self.config.module)
        settings.aggregation_for(listed)
        self._fewest = self.config.min_sites or min(listed, settings.colluders + 2)
        if self._fewest > listed:
            raise InputError(f"min_sites is {self._fewest}, and the roster lists {listed} site(s)")
        if unknown := sorted(set(self.without) - self.roster.sites.keys()):
            raise InputError(f"--without names {unknown[0]!r}, which is not on the roster")
        check_writable(self.config.out)

    def conduct(self, transport_for: Callable[[Checkpoint], RunTransport]) -> None:
        """Do what is left of the run. Whatever stops it, it can be resumed."""
        out, job = self.config.out, self.config.chosen
        resumed = self.resume and Checkpoint.exists(out)
        checkpoint = (Checkpoint.resume if resumed else Checkpoint.begin)(out, job, self.roster)
        _log.info("%s the run %s.", "Resuming" if resumed else "Starting", checkpoint.state.run)
        transport = transport_for(checkpoint)
        try:
            if checkpoint.state.sites is None:
                self._gather(transport, checkpoint)
            report = self._run(transport, checkpoint)
        except FedcpError:
            transport.abandon()
            raise
        self._write(report, checkpoint.state.run)
        checkpoint.close()

    def _gather(self, transport: RunTransport, checkpoint: Checkpoint) -> None:
        """Settle which sites take part, and why each other one does not."""
        listed = self.roster.sites
        proofs = transport.gather([site for site in listed if site not in self.without])
        absent = {site: "it did not join" for site in listed if site not in proofs}
        absent |= dict.fromkeys(self.without, LEFT_OUT)
        absent |= {site: REASONS[why] for site, proof in proofs.items() if (why := proof.declined)}
        sites = {site: proofs[site].limits for site in listed if site not in absent}
        if len(sites) < self._fewest:
            whys = "; ".join(f"{site!r}: {reason}" for site, reason in absent.items())
            raise ProtocolError(
                f"the run needs at least {self._fewest} site(s), and has {len(sites)} ({whys}). "
                "No budget was spent. With --resume the run keeps its name, and its approvals"
            )
        checkpoint.note(sites=sites, absent=absent)

    def _run(self, transport: RunTransport, checkpoint: Checkpoint) -> dict[str, Any]:
        job, state = self.config.chosen, checkpoint.state
        federation = SavedFederation(transport, checkpoint, job.settings, self.progress)
        try:
            outcome, report = self.job.run(federation, job, self.config.module)
        except ProtocolError as error:
            if not (federation.rounds and federation.rounds[-1].failures):
                raise
            checkpoint.forget(len(federation.rounds) - 1)
            again = "Once the missing sites can answer, --resume goes on at no new charge"
            raise ProtocolError(f"{error}. {again}") from None
        if state.delivered is None:  # otherwise sites may have the result, and have left
            federation.regather()
            checkpoint.note(delivered=())
        date, earlier = state.started.date(), {*(state.delivered or ())}
        result = Result(job=job.name, run=state.run, date=date, outcome=outcome)
        delivered = sorted({*earlier, *transport.deliver(result, {*federation.sites} - earlier)})
        checkpoint.note(delivered=tuple(delivered))
        return report | {
            "job": job.name,
            "run": state.run,
            "date": date.isoformat(),
            "dropped": state.absent | report["dropped"],
            "roster": self.roster.fingerprint,
            "delivered": delivered,
            **transport.facts(),
        }

    def _write(self, report: dict[str, Any], run: str) -> None:
        folder = run_folder(self.config.out, run)
        write_document(folder / "report.json", self.job.report_kind, report)
        if self.pages:
            self.job.write_report(folder, report)
        make_latest(self.config.out, run)
        self.report = report
