"""A trial federation: a folder for the server and one for each site, made on one machine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...client.network.config import Terms
from ...client.setup import settled, write_site
from ...common.errors import InputError
from ...common.files.atomic import refuse_existing, write_atomically
from ...common.identity.certificates import Issued
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.tables.names import composed
from ...common.text import file_stems
from ...server.setup import write_server

__all__ = ["Trial", "TrialSite", "check_trial", "write_trial"]

_MOST_SITES = 1000  # each holds the whole roster, and a bridge for containers has 1,024 ports


@dataclass(frozen=True)
class TrialSite:
    offers: Mapping[str, Mapping[str, Any]]  # the config's table for each job
    files: Mapping[str, bytes] = field(default_factory=dict)  # to put beside the config


@dataclass(frozen=True)
class Trial:
    """The paths of the configs."""

    server: Path
    sites: dict[str, Path]

    @classmethod
    def under(cls, folder: Path, sites: Sequence[str]) -> "Trial":
        configs = {
            name: folder / "sites" / s / "site.toml" for name, s in file_stems(sites).items()
        }
        return cls(folder / "server" / "server.toml", configs)


def check_trial(job: Job, sites: Collection[str]) -> None:
    """Refuse what real sites could not run, before anything is written or started."""
    if len(sites) > _MOST_SITES:
        raise InputError(
            f"a trial on one machine has at most {_MOST_SITES:,} sites, not {len(sites):,}"
        )
    job.settings.aggregation_for(len(sites))
    if any(composed(text) != text for text in [*sites, job.model_dump_json()]):
        raise InputError(  # reading a config would respell them
            "the names of sites, classes and columns must be in Unicode's composed form (NFC), "
            "with no no-break space"
        )


def write_trial(
    folder: Path,
    jobs: Sequence[Job],
    sites: Mapping[str, TrialSite],
    terms: Terms,
    tls: Issued,
    *,
    address: str,
    **server_settings: Any,
) -> Trial:
    """Write every party's folder. Sites reach the server at `address`; it runs the first job."""
    for job in jobs:
        check_trial(job, sites)
    trial = Trial.under(folder, list(sites))
    homes = {name: config.parent for name, config in trial.sites.items()}
    refuse_existing(trial.server, *trial.sites.values(), *(h / "state" for h in homes.values()))
    keys = {}
    for name, home in homes.items():
        for file, content in sites[name].files.items():
            write_atomically(home / file, content, private=True)
        offers = {job: settled(table, home) for job, table in sites[name].offers.items()}
        keys[name] = write_site(home, name, address, terms, offers)
    roster = Roster.checked(sites=keys)
    roster.save(listed := trial.server.parent / "roster.toml")  # encoded once, for all
    for home in homes.values():
        write_atomically(home / "authority.pem", tls.authority)
        write_atomically(home / "roster.toml", listed.read_bytes())
    tables = {
        job.name: job.model_dump(exclude={"name"}, exclude_defaults=True)
        | {"settings": job.settings.for_config()}
        for job in jobs
    }
    write_server(trial.server.parent, roster, tls, tables, **server_settings)  # marks a whole trial
    return trial
