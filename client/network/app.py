"""The ClientApp. It hands each frame to the site's agent, and lets no exception reach Flower."""

import logging
from collections.abc import Callable

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from ...common.wire.flower import content_of, frame_in
from ...common.wire.frames import Declined, encode
from .agent import Agent
from .config import SiteConfig

__all__ = ["app", "client_app"]

_log = logging.getLogger(__name__)


def client_app(agent_for: Callable[[Context], Agent]) -> ClientApp:
    built = ClientApp()

    @built.query()
    def query(message: Message, context: Context) -> Message:
        try:
            frame = agent_for(context).respond(frame_in(message))
        except Exception as error:  # Flower would send its text to the server
            _log.error("The site cannot start: %s", error)
            frame = encode(Declined(reason="failed"))
        return Message(content_of(frame), reply_to=message)

    return built


# For a SuperNode, whose owner sets `config`, in its node config, to the path of the site's config.
app = client_app(lambda context: Agent(SiteConfig.load(str(context.node_config["config"]))))
