"""A trial federation: a folder for the server and one for each site, made on one machine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...client.network.config import Terms
from ...client.network.state import create_state
from ...common.errors import InputError
from ...common.files.atomic import write_atomically
from ...common.files.config_values import write_config
from ...common.identity.certificates import Issued
from ...common.identity.keys import PublicKey
from ...common.messages.settings import Privacy
from ...common.tables.names import composed
from ...common.text import file_stems
from ...common.wire.jobs import Job

__all__ = [
    "Trial",
    "TrialSite",
    "check_trial",
    "refuse_existing",
    "spelled_out",
    "write_roster",
    "write_tls",
    "write_trial",
]

_MOST_SITES = 200  # each holds the whole roster, and will be a process on this machine
_SERVER_NOTE = "The server of a trial federation. Paths are relative to this file."
_SITE_NOTE = """One site of a trial federation. Paths are relative to this file.
The site takes part only in the jobs that have a table here."""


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
            f"real processes on one machine serve at most {_MOST_SITES} sites, not {len(sites):,}"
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
    keys = {name: create_state(home / "state", terms.total) for name, home in homes.items()}
    for name, home in homes.items():
        for file, content in sites[name].files.items():
            write_atomically(home / file, content, private=True)
        write_atomically(home / "authority.pem", tls.authority)
        write_roster(home / "roster.toml", keys)
        own = {"name": name, "server": address, "privacy": terms.model_dump()}
        write_config(trial.sites[name], {**own, **sites[name].offers}, comment=_SITE_NOTE)
    write_tls(trial.server.parent, tls)
    write_roster(trial.server.parent / "roster.toml", keys)
    tables: dict[str, Any] = {
        job.name: job.model_dump(exclude={"name"}, exclude_defaults=True)
        | {"settings": spelled_out(job.settings)}
        for job in jobs
    }
    hub = {**server_settings, "job": jobs[0].name, **tables}
    write_config(trial.server, hub, comment=_SERVER_NOTE)  # last, so it marks a whole trial
    return trial


def spelled_out(settings: Privacy) -> dict[str, Any]:
    """Return the settings for a config: the cost, and whatever else is not the default."""
    cost = settings.model_dump(include={"epsilon", "delta"})
    return cost | settings.model_dump(exclude_defaults=True)


def write_tls(folder: Path, tls: Issued) -> None:
    write_atomically(folder / "server.key", tls.private_key, private=True)
    write_atomically(folder / "server.pem", tls.certificate)
    write_atomically(folder / "authority.pem", tls.authority)


def write_roster(path: Path, keys: Mapping[str, PublicKey]) -> None:
    sites = {name: str(key) for name, key in keys.items()}
    write_config(
        path, {"sites": sites}, comment="Public keys. The server and all sites hold one list."
    )


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path} exists, and fedcp init replaces nothing; choose another --out"
            )
