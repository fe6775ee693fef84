"""The ServerApp: one run, carried over a Flower grid."""

from collections.abc import Callable
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from .checkpoint import Checkpoint
from .connections import Connections
from .run import Run
from .submission import host
from .transport import GridTransport

__all__ = ["Run", "app", "server_app"]


def server_app(run_for: Callable[[Context], Run]) -> ServerApp:
    built = ServerApp()

    @built.main()
    def main(grid: Grid, context: Context) -> None:
        _conduct(run_for(context), grid)

    return built


def _conduct(run: Run, grid: Grid) -> dict[str, Any]:
    config = run.config

    def transport(checkpoint: Checkpoint) -> GridTransport:
        name, timeout = checkpoint.state.run, config.round_timeout
        links = Connections(
            grid, run.roster, config.chosen, run=name, timeout=timeout, watch=run.watch
        )
        return GridTransport(
            links, wait=config.wait, rejoin_wait=config.rejoin_wait, without=run.without
        )

    run.conduct(transport)
    return run.report


app = ServerApp()  # for SuperLink, where the run's `config` is the path of the server's config


@app.main()
def _on_superlink(grid: Grid, context: Context) -> None:
    host(context.run_config, lambda run: _conduct(run, grid))
