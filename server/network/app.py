"""The ServerApp: gather the sites, run the job, write the report, and hand out the result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from ...common.errors import FedcpError, InputError, ProtocolError
from ...common.files.atomic import check_writable
from ...common.files.documents import write_document
from ...common.identity.roster import Roster
from ...common.wire.frames import Result
from ..federation import Progress
from ..jobs.registry import JOBS
from .config import ServerConfig
from .connections import Connections
from .rejoining import RejoiningFederation
from .submission import host
from .transport import GridTransport

__all__ = ["Run", "app", "server_app"]

_log = logging.getLogger(__name__)


@dataclass
class Run:
    """One run of the config's job. Making it checks all that can be checked with no site."""

    config: ServerConfig
    progress: Progress | None = None
    watch: Callable[[], None] | None = None  # called while waiting; it may raise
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
        check_writable(self.config.out)

    def conduct(self, grid: Grid) -> None:
        config, job = self.config, self.config.chosen
        links = Connections(grid, self.roster, job, timeout=config.round_timeout, watch=self.watch)
        transport = GridTransport(links, rejoin_wait=config.rejoin_wait)
        try:
            sites, absent = self._gather(links)
            federation = RejoiningFederation(transport, sites, self.progress)
            outcome, report = self.job.run(federation, job, config.module)
            result = Result(job=job.name, run=federation.run, outcome=outcome)
            delivered = transport.deliver(result, federation.sites)
        except FedcpError:
            transport.abandon()
            raise
        self.report = report | {
            "job": job.name,
            "dropped": absent | report["dropped"],
            "rejoined": federation.rejoined,
            "roster": self.roster.fingerprint,
            "delivered": delivered,
            "turned_away": links.turned_away,
            "bytes": transport.traffic,
        }
        write_document(config.out / "report.json", self.job.report_kind, self.report)

    def _gather(self, links: Connections) -> tuple[list[str], dict[str, str]]:
        """Return the sites that will take part, and why each other one will not."""
        listed, wait = self.roster.sites, self.config.wait
        _log.info("Waiting up to %g s for %d site(s).", wait, len(listed))
        links.wait_until(lambda: len(links.by_site) == len(listed), wait)
        absent = {site: "it did not join" for site in listed if site not in links.by_site}
        absent |= {site: link.declined for site, link in links.by_site.items() if link.declined}
        sites = [site for site in listed if site not in absent]
        if len(sites) < self._fewest:
            why = "; ".join(f"{site!r}: {reason}" for site, reason in absent.items())
            raise ProtocolError(
                f"the run needs at least {self._fewest} site(s), and has {len(sites)} ({why}). "
                "No budget was spent"
            )
        return sites, absent


def server_app(run_for: Callable[[Context], Run]) -> ServerApp:
    built = ServerApp()

    @built.main()
    def main(grid: Grid, context: Context) -> None:
        run_for(context).conduct(grid)

    return built


app = ServerApp()  # for SuperLink, where the run's `config` is the path of the server's config


@app.main()
def _on_superlink(grid: Grid, context: Context) -> None:
    def conduct(config: ServerConfig) -> dict[str, Any]:
        run = Run(config)
        run.conduct(grid)
        run.job.write_report(config.out, run.report)
        return run.report

    host(context.run_config, conduct)
