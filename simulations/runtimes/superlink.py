"""A trial federation on Flower's stock SuperLink and SuperNodes, over TLS on loopback."""

import json
import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ...common.errors import InputError, ProtocolError
from ...common.files.atomic import write_atomically
from .children import Children
from .folders import Trial

__all__ = ["run_on_superlink"]

_HOST = "127.0.0.1"
_START_SECONDS = 300
_MOST_SITES = 20  # each takes three processes
_CONNECTION = """\
[superlink]
default = "trial"

[superlink.trial]
address = "{address}"
root-certificates = {authority}
"""


def run_on_superlink(children: Children, trial: Trial) -> dict[str, Any]:
    """Return the server's report, once the run has ended."""
    if len(trial.sites) > _MOST_SITES:
        raise InputError(
            f"the runtime superlink starts at most {_MOST_SITES} sites, not {len(trial.sites):,}"
        )
    home = trial.server.parent
    authority = home / "authority.pem"
    link_port, *node_ports = _free_ports(1 + len(trial.sites))
    link = f"{_HOST}:{link_port}"
    local = [
        *("--ssl-ca-certfile", authority, "--ssl-certfile", home / "server.pem"),
        *("--ssl-keyfile", home / "server.key", "--host", _HOST, "--port"),
    ]
    children.start(
        "SuperLink",
        ["flower-superlink", *local, link_port, "--disable-runtime-dependency-installation"],
    )
    _await_port(children, link_port)
    for number, (config, port) in enumerate(zip(trial.sites.values(), node_ports, strict=True)):
        setting = children.folder / f"node-{number}.toml"
        write_atomically(setting, f"config = {_quoted(config)}\n")
        joining = ["--superlink", link, "--root-certificates", authority, "--node-config", setting]
        children.start(f"SuperNode {number}", ["flower-supernode", *local, port, *joining])

    from ...server.network.config import ServerConfig
    from ...server.network.run import Run
    from ...server.network.submission import Submission

    planned = Run(ServerConfig.load(trial.server))
    submission = Submission(children.folder / "app", trial.server, planned)
    connection = _CONNECTION.format(address=link, authority=_quoted(authority))
    write_atomically(children.folder / "flower" / "config.toml", connection)
    run = children.start("the run", submission.command("trial"))
    while run.poll() is None and not submission.ending.exists():
        children.check()
        time.sleep(0.2)
    return submission.report(children.last_words("the run"))


def _quoted(path: Path) -> str:
    return json.dumps(str(path), ensure_ascii=False)


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((_HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


def _await_port(children: Children, port: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        children.check()
        with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
            return
        time.sleep(0.2)
    raise ProtocolError(f"SuperLink did not start: {children.last_words('SuperLink')}")
