"""A site's own folder, as `fedcp init` makes it: its key, its ledger and its config."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..common.config_values import write_config
from ..common.errors import InputError
from ..common.files.atomic import refuse_existing
from ..common.identity.keys import PublicKey
from ..common.identity.roster import Roster
from ..common.jobs.choices import Choices
from ..common.tables import settle
from ..common.tables.names import tidy
from .jobs.base import Offer, SiteJob
from .jobs.registry import JOBS
from .network.config import SiteConfig, Terms
from .network.state import create_state
from .site.periods import NOT_COVERED

__all__ = ["init_site", "offer_table", "settled", "write_site"]

_NOTE = """Paths are relative to this file. roster.toml and authority.pem belong beside it.
The site takes part only in the jobs that have a table here.
Each task or problem must be the same as in the server's config."""


def init_site(
    folder: Path, name: str, files: Sequence[Path], choices: Choices, terms: Terms, address: str
) -> PublicKey:
    """Write the site's key, ledger and config, and public-key.toml, its line of the roster."""
    if len(files) > 1:
        raise InputError(f"--site takes one FILE, the site's rows, not {len(files)}")
    name = SiteConfig.checked(name=tidy(name), server=address, privacy=terms).name
    data, jobs = files[0].resolve() if files else Path("rows.csv"), choices.among(JOBS)
    tables = {
        key: offer_table(job, data, job.spec.agreed_from(choices), choices)
        for key, job in jobs.items()
    }
    for table, job in jobs.items() if files else ():
        if "--features" not in job.spec.flags:  # features are left for the owner to describe
            # A wrong name or class is cheap to mend before the roster is made.
            job.load(job.offer.checked(**tables[table]), name, folder / "state")
    refuse_existing(folder / "site.toml", folder / "public-key.toml")
    key = write_site(folder, name, address, terms, tables)
    Roster.checked(sites={name: key}).save(folder / "public-key.toml")
    return key


def offer_table(job: SiteJob, data: Path, agreed: Any, choices: Choices) -> dict[str, Any]:
    """Return a job's table for the config of a site whose rows are in `data`."""
    source = {"data": str(data), "reading": asdict(choices.reading)}
    return settled(source | {job.spec.agreed: agreed} | job.terms_from(choices), Path())


def settled(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a job's table with all that the site needs to read its file, if that exists yet."""
    source = Offer.checked(data=folder / table["data"], reading=table.get("reading", {}))
    if not (source.is_table and source.data.exists()):
        return dict(table)
    return {**table, "reading": asdict(settle(source.data, source.reading))}


def write_site(
    folder: Path, name: str, address: str, terms: Terms, tables: Mapping[str, Any]
) -> PublicKey:
    """Make the state folder and site.toml, and return the new key's public half."""
    key = create_state(folder / "state", terms.total)
    own = {"name": name, "server": address, "privacy": terms.model_dump()}
    write_config(
        folder / "site.toml",
        {**own, **tables},
        comment=_NOTE + f"\n{NOT_COVERED}" * bool(terms.periods),
    )
    return key
