"""What `fedcp site` does: check everything, reach the server, and stay until the run is over."""

import logging
import math
import time
from collections.abc import Iterator

from ...common.errors import FedcpError, InputError, LedgerError, ProtocolError
from ...common.files.atomic import check_writable
from ...common.identity.certificates import read_certificate
from .adapter import visit
from .agent import Agent, Dismissed
from .app import client_app
from .config import SiteConfig

__all__ = ["participate", "ready_agent"]

_log = logging.getLogger(__name__)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_SHORTEST_ATTEMPT = 5.0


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


def participate(
    config: SiteConfig, *, insecure: bool = False, keep_serving: bool = False
) -> Iterator[str]:
    """Take part in one run, or in every run, and yield what came of each.

    A site that keeps serving waits without limit, once it has reached the server.
    """
    try:
        authority = None if insecure else read_certificate(config.authority)
    except InputError as error:
        raise InputError(f"TLS cannot start: {error}") from None
    agent, wait = ready_agent(config), config.wait
    while True:
        ending = _one_run(agent, authority, wait, math.inf if keep_serving else config.wait)
        if isinstance(ending, str):
            yield ending
        elif keep_serving and not _is_lasting(ending):
            _log.warning("No result: %s.", ending)
        else:
            raise ending
        if not keep_serving:
            return
        wait = math.inf


def _one_run(
    agent: Agent, authority: bytes | None, wait: float, later_wait: float
) -> str | FedcpError:
    """Keep connecting until the run ends. `later_wait` replaces `wait` after a first contact."""
    address, app = agent.config.server, client_app(lambda _: agent)
    _log.info("Connecting to %s, %s.", address, "with TLS" if authority else "in PLAIN TEXT")
    deadline, pause, told = time.monotonic() + wait, _FIRST_PAUSE, ""
    while True:
        agent.ending = None
        patience = max(min(deadline - time.monotonic(), agent.config.wait), _SHORTEST_ATTEMPT)
        made = visit(
            app, address, authority, patience=patience, finished=lambda: agent.ending is not None
        )
        trouble = made.trouble
        # The other process may be this site's own former self, whose connection has yet to lapse.
        if isinstance(agent.ending, Dismissed) and agent.ending.why == "duplicate":
            trouble, pause = str(agent.ending), _LONGEST_PAUSE
        elif agent.ending is not None:
            return agent.ending
        elif made.calls:
            wait = later_wait
            deadline, pause, told = time.monotonic() + wait, _FIRST_PAUSE, ""
        if time.monotonic() >= deadline:
            raise ProtocolError(f"gave up on the server at {address} after {wait:g} s: {trouble}")
        if trouble != told:
            _log.info("No work from the server at %s: %s. Trying again.", address, trouble)
        time.sleep(pause)
        pause, told = min(1.5 * pause, _LONGEST_PAUSE), trouble


def _is_lasting(error: FedcpError) -> bool:
    """Say whether the next run would end in the same way."""
    if isinstance(error, Dismissed):
        return error.why != "abandoned"
    return isinstance(error, LedgerError | ProtocolError)
