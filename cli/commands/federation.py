"""`fedcp init`, `server`, `site` and `ledger`: a federation between machines."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..output import print_table, say, tell
from .init import init
from .survey import print_survey

__all__ = ["COMMANDS"]

_Insecure = Annotated[
    bool,
    Option("--insecure", help="Use plain text, which anyone on the network can read or alter."),
]
_Wait = Annotated[float | None, Option(metavar="SECONDS", help="Replaces the config's wait.")]
_Out = Annotated[Path | None, Option(metavar="DIR", help="Replaces the config's results folder.")]


def server(
    config: Annotated[Path, Argument(help="The server's config, as written by fedcp init.")],
    job: Annotated[str | None, Option(help="Which of the config's jobs to run.")] = None,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to listen.")] = None,
    out: _Out = None,
    wait: _Wait = None,
    superlink: Annotated[
        str | None, Option(metavar="NAME", help="Run on this connection of Flower's config.")
    ] = None,
    insecure: _Insecure = False,
) -> None:
    """Run one job with the sites of the roster.

    Writes report.html and report.json, which hold private releases only.
    """
    from ...server.network.config import ServerConfig
    from ...server.network.serve import serve
    from ...server.network.submission import submit

    loaded = ServerConfig.load(
        _config_in(config, "server.toml"),
        job=job,
        listen=listen,
        out=out and out.resolve(),
        wait=wait,
    )
    with _as_service():
        if superlink is None:
            report = serve(loaded, insecure=insecure)
        else:
            report = submit(_config_in(config, "server.toml"), loaded, superlink)
    say(report["summary"])
    print_table(
        ["site", "took part", "ε spent"],
        (
            [
                name,
                f"no: {report['dropped'][name]}" if name in report["dropped"] else "yes",
                f"{report['privacy'].get(name, {'epsilon': 0})['epsilon']:.3g}",
            ]
            for name in sorted({*report["participants"], *report["dropped"]})
        ),
        left=2,
    )
    say(f"{len(report['rounds'])} round(s), of which {report['repeated_rounds']} lost a site.")
    for name in sorted(set(report["participants"]) - set(report["delivered"])):
        tell(f"warning: {name!r} took part, and did not confirm the result")
    if loaded.job == "survey":
        print_survey(report, loaded.out)
    else:
        for caution in report.get("cautions", ()):
            tell(f"warning: {caution}")
        for hint in report.get("hints", ()):
            say(f"Hint: {hint}")
        say(f"Wrote {loaded.out / 'report.html'}")


def site(
    config: Annotated[Path, Argument(help="The site's config, as written by fedcp init.")],
    job: Annotated[str | None, Option(help="Allow only this one of the config's jobs.")] = None,
    server: Annotated[str | None, Option(metavar="HOST:PORT", help="The server's address.")] = None,
    out: _Out = None,
    wait: _Wait = None,
    keep_serving: Annotated[
        bool, Option("--keep-serving", help="Stay for later runs, within the budget.")
    ] = False,
    check: Annotated[
        bool, Option("--check", help="Check the config, key, ledger and rows, and contact nobody.")
    ] = False,
    connect: Annotated[
        bool, Option("--connect", help="With --check, also try the server. It spends nothing.")
    ] = False,
    insecure: _Insecure = False,
) -> None:
    """Take part in a run, on the owner's terms, and write this site's own result."""
    from ...client.network.config import SiteConfig
    from ...client.network.participation import participate, ready_agent, try_server

    loaded = SiteConfig.load(
        _config_in(config, "site.toml"), server=server, out=out and out.resolve(), wait=wait
    )
    loaded = loaded if job is None else loaded.only(job)
    with _as_service():
        if check or connect:
            ready_agent(loaded)
            if connect:
                say(try_server(loaded, insecure=insecure))
            say("The site is ready.")
            return
        for ending in participate(loaded, insecure=insecure, keep_serving=keep_serving):
            say(ending)


def ledger(
    path: Annotated[Path, Argument(help="A site's config, its folder, or its state folder.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show what a site has spent of its privacy budget, run by run."""
    from ...client.network.state import describe_ledger
    from ...common.files.documents import to_json

    spent = describe_ledger(path)
    if as_json:
        print(to_json(spent))
        return
    say(f"Spent ε = {spent['epsilon']:.4g} of {spent['budget']:g}, at δ = {spent['delta']:g}.")
    say(f"If every other site sides with the server, ε = {spent['epsilon_if_all_collude']:.4g}.")
    if spent["runs"]:
        print_table(
            ["started", "run", "queries", "releases", "ε of the run"],
            (
                [
                    r["started"],
                    r["run"],
                    ", ".join(r["queries"]),
                    r["releases"],
                    f"{r['epsilon']:.4g}",
                ]
                for r in spent["runs"]
            ),
            left=3,
        )
    if len(spent["runs"]) > 1:
        say("Runs compose as Rényi curves, so together they cost less than the sum of their ε.")


def _config_in(path: Path, name: str) -> Path:
    return path / name if path.is_dir() else path


class _Telling(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _as_service() -> Iterator[None]:
    """Print the log, and obey SIGTERM, which a container's first process would ignore."""
    log, handler = logging.getLogger("fedcp"), _Telling()
    level, before = log.level, signal.signal(signal.SIGTERM, lambda n, _: sys.exit(128 + n))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True
        signal.signal(signal.SIGTERM, before)


COMMANDS = (init, server, site, ledger)
