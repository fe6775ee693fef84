"""The ClientApp. It hands each frame to the site's agent, and lets no exception reach Flower."""

import logging
from collections.abc import Callable

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp

from ...common.wire.flower import content_of, frame_in
from ...common.wire.frames import Declined, encode
from .agent import Agent, ready_agent
from .config import SiteConfig

__all__ = ["app", "client_app"]

_log = logging.getLogger(__name__)
_CHECKED = "checked"


def client_app(agent_for: Callable[[Context], Agent], *, log_ending: bool = False) -> ClientApp:
    built = ClientApp()

    @built.query()
    def query(message: Message, context: Context) -> Message:
        try:
            agent = agent_for(context)
            frame = agent.respond(frame_in(message))
            if log_ending and agent.ending is not None:
                _log.info("The run is over for this site: %s", agent.ending)
        except Exception as error:  # Flower would send its text to the server
            _log.error("The site cannot start: %s", error)
            frame = encode(Declined(reason="failed"))
        return Message(content_of(frame), reply_to=message)

    return built


def _on_supernode(context: Context) -> Agent:
    """Each message starts a process. The first of a run checks all, before any site pays."""
    log = logging.getLogger("fedcp")  # a SuperNode keeps this output to itself
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
    config = SiteConfig.load(str(context.node_config["config"]))
    if _CHECKED in context.state:
        return Agent(config)
    agent = ready_agent(config)
    context.state[_CHECKED] = ConfigRecord()
    return agent


# For a SuperNode, whose owner sets `config`, in its node config, to the path of the site's config.
app = client_app(_on_supernode, log_ending=True)
