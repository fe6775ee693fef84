"""A site's state folder: making it, and showing its ledger."""

from contextlib import closing
from functools import reduce
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.identity.keys import PublicKey, SiteKey
from ...common.privacy.accounting import Spending
from ..site.ledger import Budget, Entry
from ..site.sqlite_ledger import SqliteLedger
from .config import KEY_FILE, LEDGER_FILE, SiteConfig

__all__ = ["create_state", "describe_ledger", "run_cost"]


def create_state(folder: Path, budget: Budget) -> PublicKey:
    """Make a new key and an empty ledger. They come together, so no key gets a second budget."""
    if (folder / KEY_FILE).exists() or (folder / LEDGER_FILE).exists():
        raise InputError(
            f"{folder} already holds a site's key or ledger, and these are never replaced"
        )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    SqliteLedger.create(folder / LEDGER_FILE, budget).close()
    key = SiteKey()
    key.save(folder / KEY_FILE)
    return key.public


def run_cost(entries: list[Entry], delta: float) -> dict[str, float]:
    """Return what these releases cost together."""
    spent = reduce(Spending.plus, (entry.event for entry in entries), Spending())
    return {
        "epsilon": spent.epsilon(delta),
        "epsilon_if_all_collude": spent.epsilon(delta, all_collude=True),
        "delta": delta,
    }


def describe_ledger(path: Path) -> dict[str, Any]:
    """Return the total and each run's cost. `path` is a site's config, state folder or ledger."""
    budget = None
    if path.is_dir():
        if not any((path / name).exists() for name in ("site.toml", KEY_FILE, LEDGER_FILE)):
            raise InputError(f"{path} is neither a site's folder nor its state folder")
        path = path / "site.toml" if (path / "site.toml").exists() else path / LEDGER_FILE
    if path.suffix != ".sqlite":
        config = SiteConfig.load(path)
        path, budget = config.state / LEDGER_FILE, config.privacy.total
    with closing(SqliteLedger(path)) as ledger:
        entries, budget = list(ledger.entries()), budget or ledger.budget
    runs: dict[str, list[Entry]] = {}
    for entry in entries:
        runs.setdefault(entry.run, []).append(entry)
    return {
        "budget": budget.epsilon,
        **run_cost(entries, budget.delta),
        "releases": len(entries),
        "runs": [
            {
                "run": run,
                "started": own[0].time,
                "releases": len(own),
                "queries": list(dict.fromkeys(entry.query for entry in own)),
                **run_cost(own, budget.delta),
            }
            for run, own in runs.items()
        ],
    }
