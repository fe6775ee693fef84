"""A site's state folder: making it, and pricing what its ledger holds."""

from pathlib import Path

from ...common.errors import InputError
from ...common.identity.keys import PublicKey, SiteKey
from ...common.privacy.accounting import Spending
from ..site.ledger import Budget
from ..site.sqlite_ledger import SqliteLedger
from .config import KEY_FILE, LEDGER_FILE

__all__ = ["cost_of", "create_state"]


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


def cost_of(spent: Spending, delta: float) -> dict[str, float]:
    return {
        "epsilon": spent.epsilon(delta),
        "epsilon_if_all_collude": spent.epsilon(delta, all_collude=True),
        "delta": delta,
    }
