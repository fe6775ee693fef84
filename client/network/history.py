"""A site's ledger for its owner: what each run cost, and what each number that left meant."""

import json
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...common.errors import InputError
from ...common.files.atomic import refuse_to_replace, write_atomically
from ...common.messages.request import Request
from ...common.queries import UNIT
from ...common.reports.pages import render
from ..site.ledger import Entry
from ..site.periods import NOT_COVERED
from ..site.sqlite_ledger import SqliteLedger
from .config import KEY_FILE, LEDGER_FILE, SiteConfig
from .state import cost_of

__all__ = ["describe_ledger", "write_page"]

_MOST_SHOWN = 2000  # numbers of one answer, on a page


def describe_ledger(path: Path, *, run: str | None = None, full: bool = False) -> dict[str, Any]:
    """Return the total and each run's cost, by date. `path` is a site's config, folder or ledger.

    `run` picks one run, by its name or the start of it. That, or `full`, adds what was `sent`.
    """
    file, config = _locate(path)
    with closing(SqliteLedger(file)) as ledger:
        budget = config.privacy.total if config else ledger.budget
        entries, runs = ledger.entries(), dict[str, dict[int, Entry]]()
        for position, entry in enumerate(entries):
            runs.setdefault(entry.run, {})[position] = entry
        names = list(runs) if run is None else [_one_of(list(runs), run)]
        detailed = full or run is not None
        return {
            "site": config and config.name,
            "budget": budget.epsilon,
            **cost_of(ledger.spending(), budget.delta),
            "releases": len(entries),
            **_periods(ledger, config, budget.delta),
            "runs": [_run(ledger, runs[name], budget.delta, detailed=detailed) for name in names],
        }


def write_page(path: Path, page: Path, *, run: str | None = None) -> None:
    """Write what left, in every run or in one, as a page that needs no other file."""
    file, config = _locate(path)
    own = [path / "site.toml" if path.is_dir() else path, *file.parent.iterdir()]
    if config:
        own += [config.roster, config.authority, *(getattr(config, j).data for j in config.jobs)]
    refuse_to_replace(page, inputs=(each for each in own if each.suffix != ".html"))
    ledger = describe_ledger(path, run=run, full=True)
    write_atomically(page, render(__package__, ledger=ledger, most=_MOST_SHOWN))


def _periods(ledger: SqliteLedger, config: SiteConfig | None, delta: float) -> dict[str, Any]:
    """Where periods have budgets, the total is the most that one row has paid."""
    accounts, declared = ledger.accounts(), config and config.privacy.periods
    spent = [[key[1], each.epsilon(delta)] for key, each in accounts.items() if key]
    if not (spent or declared):
        return {}
    main = accounts[None].epsilon(delta)
    note = f"The total is the most that one row has paid. The main budget has borne {main:.4g}."
    note += f" A period's budget is ε = {declared.budget:g}." if declared else ""
    return {"periods": spent, "periods_note": f"{note} {NOT_COVERED}"}


def _locate(path: Path) -> tuple[Path, SiteConfig | None]:
    if path.is_dir():
        if not any((path / name).exists() for name in ("site.toml", KEY_FILE, LEDGER_FILE)):
            raise InputError(f"{path} is neither a site's folder nor its state folder")
        path = path / "site.toml" if (path / "site.toml").exists() else path / LEDGER_FILE
    if path.suffix == ".sqlite":
        return path, None
    config = SiteConfig.load(path)
    return config.state / LEDGER_FILE, config


def _one_of(runs: list[str], given: str) -> str:
    found = [given] if given in runs else [name for name in runs if name.startswith(given)]
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'no'} runs of this ledger have a name that starts with {given!r}; "
            "fedcp ledger without --run lists them"
        )
    return found[0]


def _run(
    ledger: SqliteLedger, own: dict[int, Entry], delta: float, *, detailed: bool
) -> dict[str, Any]:
    first = next(iter(own.values()))
    approved = ledger.approved(first.run)
    described = {
        "run": first.run,
        "started": first.time,
        "jobs": list(dict.fromkeys(entry.sent.job for entry in own.values() if entry.sent)),
        "approved": approved and json.loads(approved),
        "releases": len(own),
        "queries": list(dict.fromkeys(entry.query for entry in own.values())),
        **cost_of(ledger.spending(first.run), delta),
    }
    if detailed:
        described["sent"] = [_release(ledger, *each) for each in own.items()]
    return described


def _release(ledger: SqliteLedger, position: int, entry: Entry) -> dict[str, Any]:
    asked, answer = ledger.kept(position)
    masked = bool(entry.sent and entry.sent.summed_over)
    return {
        "time": entry.time,
        "query": entry.query,
        "charge": asdict(entry.event),
        **(asdict(entry.sent) if entry.sent else {}),
        "statement": _statement(entry, kept=answer is not None),
        "request": asked and json.loads(asked),
        "labels": [] if answer is None else _labels(asked, len(answer)),
        "answer": None if answer is None else answer.tolist(),
        "values": None if answer is None or masked else (answer / UNIT).tolist(),
    }


def _labels(asked: bytes | None, count: int) -> list[str]:
    try:
        return Request.model_validate_json(asked or b"").query.labels()
    except ValidationError:  # it was too large to keep, or is of a query that this fedcp lacks
        return [f"number {number}" for number in range(1, count + 1)]


def _statement(entry: Entry, *, kept: bool) -> str:
    """Say in plain words what left, with how much noise, and who could read it."""
    if (sent := entry.sent) is None:
        return "An older fedcp charged this release, and kept neither its request nor its answer."
    if sent.digest is None:
        return f"{sent.meaning} The site failed to answer. It sent no number, and was charged."
    said = f"{sent.meaning} {sent.numbers:,} number(s), "
    noise = f"each with noise of standard deviation {sent.noise:.3g}."
    said += noise if sent.noise else "with NO noise."
    if sent.summed_over:
        said += (
            f" They were masked, so alone they are random. The server could read only their sum "
            f"over {sent.summed_over} sites, in which the noise is "
            f"{sent.noise * sent.summed_over**0.5:.3g}."
        )
    else:
        said += " The server could read them."
    return said + " The answer is large, so only its hash is kept." * (not kept)
