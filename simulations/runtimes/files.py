"""A trial federation through an exchange folder. The parties take turns in this process."""

from pathlib import Path
from typing import Any

from ...client.network import exchange as at_site
from ...client.network.agent import ready_agent
from ...client.network.config import SiteConfig
from ...server.federation import Progress
from ...server.network import exchange as at_server
from ...server.network.config import ServerConfig
from ...server.network.run import Run
from .folders import Trial

__all__ = ["run_through_files"]


def run_through_files(trial: Trial, folder: Path, progress: Progress | None) -> dict[str, Any]:
    """Return the server's report, with the sites that have the result as `delivered`."""
    run = Run(ServerConfig.load(trial.server), progress, resume=True, pages=False)
    agents = [ready_agent(SiteConfig.load(config)) for config in trial.sites.values()]
    try:
        while not run.report:
            at_server.take_turn(run, folder)
            over = [agent.config.name for agent in agents if at_site.take_turn(agent, folder).over]
    finally:
        for agent in agents:
            agent.ledger.close()
    return run.report | {"delivered": sorted(over)}
