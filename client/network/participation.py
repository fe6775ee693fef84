"""What `fedcp site` does: check everything, reach the server, and stay until the run is over."""

import logging
import math
import os
import time
from collections.abc import Iterator

from ...common.errors import FedcpError, InputError, LedgerError, ProtocolError
from ...common.identity.certificates import read_certificate
from ...common.wire.frames import Hello, decode_call
from ..jobs.registry import specs
from .adapter import Route, first_call, visit
from .agent import Agent, Dismissed, ready_agent
from .app import client_app
from .config import SiteConfig

__all__ = ["participate", "try_server"]

_log = logging.getLogger(__name__)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_SHORTEST_ATTEMPT, _LONGEST_CHECK = 5.0, 20.0
_PROXY_VARIABLES = "https_proxy", "HTTPS_PROXY", "grpc_proxy"


def try_server(config: SiteConfig, *, insecure: bool = False) -> str:
    """Connect once, and say what the server asks for. The site neither replies nor joins."""
    route = _route(config, insecure)
    frame = first_call(route, patience=min(max(config.wait, _SHORTEST_ATTEMPT), _LONGEST_CHECK))
    try:
        hello = decode_call(frame, specs())
    except ProtocolError as error:
        raise ProtocolError(f"the server at {route} is not this fedcp: {error}") from None
    if not isinstance(hello, Hello):
        raise ProtocolError(f"the server at {route} is not this fedcp: it gave no greeting")
    return (
        f"Reached the server at {route}, {_security(route)}. It asks to {hello.job.name} "
        f"at ε = {hello.job.settings.epsilon:g}. Nothing was sent or spent."
    )


def participate(
    config: SiteConfig, *, insecure: bool = False, keep_serving: bool = False
) -> Iterator[str]:
    """Take part in one run, or in every run, and yield what came of each.

    A site that keeps serving waits without limit, once it has reached the server.
    """
    route = _route(config, insecure)
    agent, wait = ready_agent(config), config.wait
    while True:
        ending = _one_run(agent, route, wait, math.inf if keep_serving else config.wait)
        if isinstance(ending, str):
            yield ending
        elif keep_serving and not _is_lasting(ending):
            _log.warning("No result: %s.", ending)
        else:
            raise ending
        if not keep_serving:
            return
        wait = math.inf


def _route(config: SiteConfig, insecure: bool) -> Route:
    try:
        authority = None if insecure else read_certificate(config.authority)
    except InputError as error:
        raise InputError(f"TLS cannot start: {error}") from None
    unused = [name for name in _PROXY_VARIABLES if os.environ.get(name)]
    if unused and config.proxy is None:
        _log.warning(
            '%s is set, and is not used. To go through a proxy, put proxy = "http://HOST:PORT" '
            "at the top of the site's config.",
            unused[0],
        )
    return Route(config.server, authority, config.proxy)


def _security(route: Route) -> str:
    return "with TLS" if route.authority else "in PLAIN TEXT"


def _one_run(agent: Agent, route: Route, wait: float, later_wait: float) -> str | FedcpError:
    """Keep connecting until the run ends. `later_wait` replaces `wait` after a first contact."""
    app = client_app(lambda _: agent)
    _log.info("Connecting to %s, %s.", route, _security(route))
    deadline, pause, told = time.monotonic() + wait, _FIRST_PAUSE, ""
    while True:
        agent.ending = None
        patience = max(min(deadline - time.monotonic(), agent.config.wait), _SHORTEST_ATTEMPT)
        made = visit(app, route, patience=patience, finished=lambda: agent.ending is not None)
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
            raise ProtocolError(f"gave up on the server at {route} after {wait:g} s: {trouble}")
        if trouble != told:
            _log.info("No work from the server at %s: %s. Trying again.", route, trouble)
        time.sleep(pause)
        pause, told = min(1.5 * pause, _LONGEST_PAUSE), trouble


def _is_lasting(error: FedcpError) -> bool:
    """Say whether the next run would end in the same way."""
    if isinstance(error, Dismissed):
        return error.why != "abandoned"
    return isinstance(error, LedgerError | ProtocolError)
