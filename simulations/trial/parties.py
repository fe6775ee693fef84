"""The three things that `fedcp init` makes: a trial, a real site's folder, or a real server's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ...client.network.config import SiteConfig, Terms
from ...client.network.state import create_state
from ...common.errors import InputError
from ...common.files.config_values import host_of, write_config
from ...common.identity.certificates import issue_certificate
from ...common.identity.keys import PublicKey
from ...common.messages.settings import Settings
from ...common.tables import ReadOptions
from ...common.tables.names import tidy
from ...common.wire.jobs import CalibrateJob, Job
from ...server.calibrate import check_run
from .contents import sites_of_files
from .folders import Trial, refuse_existing, write_roster, write_tls, write_trial
from .portal import portal_trial

__all__ = ["Network", "init_server", "init_site", "init_trial"]

_TASK = {"score": "lac", "classes": ["first class", "second class"]}
_SITE_NOTE = """Paths are relative to this file. Put roster.toml and authority.pem beside it.
Name your data file, and the classes that the federation has agreed on.
The site takes part only in the jobs that have a table here."""
_SERVER_NOTE = """Paths are relative to this file. Put roster.toml beside it.
Name the classes that the federation has agreed on."""


@dataclass(frozen=True)
class Network:
    address: str  # where the sites find the server
    listen: str
    hosts: tuple[str, ...]  # the names on its certificate

    @classmethod
    def of(cls, address: str, listen: str | None, more_hosts: Sequence[str]) -> Self:
        """Check the addresses. The server listens on loopback unless told otherwise."""
        others = (host_of(f"[{host}]:0" if ":" in host else f"{host}:0") for host in more_hosts)
        hosts = (host_of(address), *others, "localhost", "127.0.0.1")
        listen = listen or f"127.0.0.1:{address.rpartition(':')[2]}"
        host_of(listen)
        return cls(address, listen, hosts)


def init_trial(
    folder: Path,
    files: Sequence[Path],
    terms: Terms,
    network: Network,
    *,
    reading: ReadOptions,
    settings: Mapping[str, Any],
    scoring: Mapping[str, Any],
) -> Trial:
    """Write a federation that calibrates the sites in `files`, or else the demo's."""
    checked = Settings.checked(**settings)
    if checked.epsilon > terms.budget:
        raise InputError(f"--epsilon {checked.epsilon:g} is more than --budget {terms.budget:g}")
    if checked.epsilon == float("inf") and not terms.allow_no_noise:
        raise InputError("--epsilon inf needs the owners' --allow-no-noise")
    jobs: list[Job]
    if files:
        task, sites = sites_of_files(files, reading, **scoring)
        jobs = [CalibrateJob(task=task, settings=checked)]
    elif reading != ReadOptions():
        raise InputError("the flags that describe files need a FILE")
    else:
        task, jobs, sites = portal_trial(checked, **scoring)
    check_run(task, checked)
    checked.aggregation_for(len(sites))
    tls = issue_certificate(network.hosts)
    return write_trial(
        folder, jobs, sites, terms, tls, address=network.address, listen=network.listen
    )


def init_site(folder: Path, name: str, terms: Terms, network: Network) -> PublicKey:
    """Write the site's key, ledger and config, and public-key.toml, its line of the roster."""
    name = SiteConfig.checked(name=tidy(name), server=network.address, privacy=terms).name
    refuse_existing(folder / "site.toml", folder / "public-key.toml")
    key = create_state(folder / "state", terms.total)
    write_roster(folder / "public-key.toml", {name: key})
    content = {
        "name": name,
        "server": network.address,
        "privacy": terms.model_dump(),
        "calibrate": {"data": "calibration.csv", "task": _TASK},
    }
    write_config(folder / "site.toml", content, comment=_SITE_NOTE)
    return key


def init_server(folder: Path, network: Network) -> None:
    """Write the server's certificate and config, and authority.pem for the sites."""
    refuse_existing(*(folder / name for name in ("server.toml", "server.key", "authority.pem")))
    write_tls(folder, issue_certificate(network.hosts))
    job = {"task": _TASK, "settings": {"epsilon": 1.0, "delta": 1e-6, "alpha": 0.1}}
    content = {"listen": network.listen, "job": "calibrate", "calibrate": job}
    write_config(folder / "server.toml", content, comment=_SERVER_NOTE)
