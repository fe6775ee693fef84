"""`fedcp server` and `site`: a federation between machines."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ...common.errors import InputError
from ..output import print_findings, print_table, say, tell
from .init import init
from .owner import approve, config_in, ledger
from .upkeep import renew, roster

__all__ = ["COMMANDS"]

_Insecure = Annotated[
    bool,
    Option("--insecure", help="Use plain text, which anyone on the network can read or alter."),
]
_Wait = Annotated[float | None, Option(metavar="SECONDS", help="Replaces the config's wait.")]
_Out = Annotated[Path | None, Option(metavar="DIR", help="Replaces the config's results folder.")]
_Exchange = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="Use signed files in DIR, and no connection. The status is 75 while the run waits.",
    ),
]
_WAITING = 75  # EX_TEMPFAIL: try again later


def server(
    config: Annotated[Path, Argument(help="The server's config, as written by fedcp init.")],
    job: Annotated[str | None, Option(help="Which of the config's jobs to run.")] = None,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to listen.")] = None,
    out: _Out = None,
    wait: _Wait = None,
    superlink: Annotated[
        str | None, Option(metavar="NAME", help="Run on this connection of Flower's config.")
    ] = None,
    exchange: _Exchange = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the unfinished run, if there is one.")
    ] = False,
    new: Annotated[
        bool, Option("--new", help="Start a new run. Without it, --exchange always resumes.")
    ] = False,
    without: Annotated[
        list[str] | None, Option(metavar="SITE", help="Do not wait for this site; may be repeated.")
    ] = None,
    insecure: _Insecure = False,
) -> None:
    """Run one job with the sites of the roster.

    Writes report.html and report.json, which hold private releases only.
    """
    from ...server.network.config import ServerConfig
    from ...server.network.exchange import ended_run, take_turn
    from ...server.network.run import Run

    _at_most_one(resume=resume, new=new)
    _at_most_one(exchange=exchange, superlink=superlink)
    _at_most_one(exchange=exchange, insecure=insecure)
    path = config_in(config, "server.toml")
    loaded = ServerConfig.load(path, job=job, listen=listen, out=out and out.resolve(), wait=wait)
    if exchange and not new and (ended := ended_run(loaded.out, exchange)):
        say(f"The run {ended} is over. For another, give --new, or another folder.")
        return
    run = Run(loaded, resume=resume or bool(exchange and not new), without=without or ())
    with _as_service():
        if exchange:
            print_findings(take_turn(run, exchange))
            if not (report := run.report):
                raise Exit(_WAITING)
        elif superlink is None:
            from ...server.network.serve import serve

            report = serve(run, insecure=insecure)
        else:
            from ...server.network.submission import submit

            report = submit(path, run, superlink)
    _print_run(report)
    print_findings(run.job.findings(report))
    for caution in report.get("cautions", ()):
        tell(f"warning: {caution}")
    for hint in report.get("hints", ()):
        say(f"Hint: {hint}")
    say(f"Wrote {loaded.out / 'report.html'}")


def _print_run(report: dict[str, Any]) -> None:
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
    rounds, void = len(report["rounds"]), report["repeated_rounds"]
    say(f"The run {report['run']} had {rounds} round(s), of which {void} lost a site.")
    if report["delivered"] is not None:
        for name in sorted(set(report["participants"]) - set(report["delivered"])):
            tell(f"warning: {name!r} took part, and did not confirm the result")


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
    exchange: _Exchange = None,
    insecure: _Insecure = False,
) -> None:
    """Take part in a run, on the owner's terms, and write this site's own result."""
    from ...client.network.agent import ready_agent
    from ...client.network.config import SiteConfig
    from ...client.network.exchange import take_turn

    for other in ({"keep_serving": keep_serving}, {"connect": connect}, {"insecure": insecure}):
        _at_most_one(exchange=exchange, **other)
    loaded = SiteConfig.load(
        config_in(config, "site.toml"), server=server, out=out and out.resolve(), wait=wait
    )
    loaded = loaded if job is None else loaded.only(job)
    with _as_service():
        if exchange and not check:
            agent = ready_agent(loaded)
            with closing(agent.ledger):
                turn = take_turn(agent, exchange)
            say(turn.said)
            raise Exit(0 if turn.over else _WAITING)

        from ...client.network.participation import participate, try_server

        if check or connect:
            ready_agent(loaded)
            if connect:
                say(try_server(loaded, insecure=insecure))
            say("The site is ready.")
            return
        for ending in participate(loaded, insecure=insecure, keep_serving=keep_serving):
            say(ending)


def _at_most_one(**flags: object) -> None:
    if all(flags.values()):
        raise InputError(f"give one of --{' and --'.join(flags).replace('_', '-')}")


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


COMMANDS = (init, server, site, approve, ledger, roster, renew)
