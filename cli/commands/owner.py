"""`fedcp approve` and `ledger`: what a site's owner decides, and checks."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ...common.errors import FedcpError, InputError
from ..output import print_table, say

__all__ = ["approve", "config_in", "ledger"]

_MOST_PRINTED = 300  # numbers of one answer


def approve(
    config: Annotated[Path, Argument(help="The site's config, or its folder.")],
    yes: Annotated[bool, Option("--yes", help="Approve whatever run waits, unasked.")] = False,
) -> None:
    """Show the run that waits for this site's owner, and approve it."""
    from ...client.network import approvals
    from ...client.network.config import LEDGER_FILE, SiteConfig
    from ...client.site.sqlite_ledger import SqliteLedger

    loaded = SiteConfig.load(config_in(config, "site.toml"))
    asked = approvals.pending(loaded)
    with closing(SqliteLedger(loaded.state / LEDGER_FILE)) as record:
        if record.approved(asked.run):
            say(f"The run {asked.run} is approved already, and no other waits.")
            return
        for topic, words in approvals.in_words(asked, loaded, record).items():
            say(f"{topic + ':':17}{words}")
        if not (yes or _agrees()):
            raise FedcpError("the run is not approved, and this site will answer none of it")
        approvals.approve(record, asked)
    say("Approved. A running site goes on by itself; with --exchange, run fedcp site again.")


def ledger(
    path: Annotated[Path, Argument(help="A site's config, its folder, or its state folder.")],
    run: Annotated[
        str | None, Option(metavar="ID", help="Show each number that left in this run.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write what left as a page to file.")
    ] = None,
) -> None:
    """Show what a site has spent of its privacy budget, and what left it, run by run."""
    from ...client.network.history import describe_ledger, write_page
    from ...common.files.documents import to_json

    if html is not None:
        if as_json:
            raise InputError("give one of --json and --html")
        write_page(path, html, run=run)
        say(f"Wrote {html}")
        return
    spent = describe_ledger(path, run=run)
    if as_json:
        print(to_json(spent))
        return
    say(f"Spent ε = {spent['epsilon']:.4g} of {spent['budget']:g}, at δ = {spent['delta']:g}.")
    say(f"If every other site sides with the server, ε = {spent['epsilon_if_all_collude']:.4g}.")
    if "periods" in spent:
        say(spent["periods_note"])
        print_table(["period", "ε spent"], ([name, f"{e:.4g}"] for name, e in spent["periods"]))
    if spent["runs"]:
        header = ["started", "run", "job", "queries", "releases", "ε of the run"]
        print_table(header, map(_row, spent["runs"]), left=4)
    if len(spent["runs"]) > 1:
        say("Runs compose as Rényi curves, so together they cost less than the sum of their ε.")
    for number, sent in enumerate(spent["runs"][0]["sent"] if run is not None else (), start=1):
        _print_release(number, sent)


def config_in(path: Path, name: str) -> Path:
    return path / name if path.is_dir() else path


def _agrees() -> bool:
    try:
        return input("Approve this run? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        say()
        return False


def _row(run: dict[str, Any]) -> list[object]:
    jobs, queries = ", ".join(run["jobs"]) or "-", ", ".join(run["queries"])
    return [run["started"], run["run"], jobs, queries, run["releases"], f"{run['epsilon']:.4g}"]


def _print_release(number: int, sent: dict[str, Any]) -> None:
    say()
    say(f"{number}. {sent['query']}, {sent['time']}")
    say(sent["statement"])
    if sent["answer"]:
        shown = [f"{value:.6g}" for value in sent["values"] or ()] or sent["answer"]
        header = ["meaning", "as sent" + ", masked" * (sent["values"] is None)]
        print_table(header, zip(sent["labels"][:_MOST_PRINTED], shown, strict=False))
        if len(shown) > _MOST_PRINTED:
            say(f"These are the first {_MOST_PRINTED}; --json gives all.")
