"""The coordinator's folder, as `fedcp init` makes it: a certificate, the roster and a config."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..common.config_values import host_of, write_config
from ..common.errors import InputError
from ..common.files.atomic import refuse_existing, warn_if_exposed, write_atomically
from ..common.identity.certificates import Issued, certified_hosts, issue_certificate
from ..common.identity.keys import PublicKey
from ..common.identity.roster import Roster
from ..common.jobs.choices import Choices
from .jobs.registry import JOBS

__all__ = ["Network", "init_server", "renew_certificate", "write_server"]

_NOTE = """Paths are relative to this file.
Each task or problem must be the same as in the sites' configs."""


@dataclass(frozen=True)
class Network:
    address: str  # where the sites find the server
    listen: str
    hosts: tuple[str, ...]  # the names on its certificate

    @classmethod
    def of(cls, address: str, listen: str | None, more_hosts: Sequence[str]) -> Self:
        """Check the addresses. The server listens on loopback unless told otherwise."""
        hosts = (host_of(address), *map(_checked_host, more_hosts), "localhost", "127.0.0.1")
        listen = listen or f"127.0.0.1:{address.rpartition(':')[2]}"
        host_of(listen)
        return cls(address, listen, hosts)


def init_server(folder: Path, files: Sequence[Path], choices: Choices, network: Network) -> Roster:
    """Write the server's certificate and config, and the roster of the public keys in `files`."""
    if not files:
        raise InputError("--server needs each site's public-key.toml, made by fedcp init --site")
    keys: dict[str, PublicKey] = {}
    for file in files:
        listed = Roster.load(file).sites
        if twice := sorted(keys.keys() & listed):
            raise InputError(f"{file} names the site {twice[0]!r}, as an earlier file does")
        keys |= listed
    roster = Roster.checked(sites=keys)
    tables = {
        name: {
            job.spec.agreed: job.spec.agreed_from(choices),
            "settings": job.spec.settings_from(choices).for_config(),
        }
        for name, job in choices.among(JOBS).items()
    }
    names = "server.toml", "server.key", "server.pem", "authority.pem", "roster.toml"
    refuse_existing(*(folder / name for name in names))
    write_server(folder, roster, issue_certificate(network.hosts), tables, listen=network.listen)
    return roster


def write_server(
    folder: Path, roster: Roster, tls: Issued, tables: Mapping[str, Any], **settings: Any
) -> None:
    """Write the folder of a server that runs the first job of `tables`. The config comes last."""
    _write_identity(tls, folder / "server.pem", folder / "server.key")
    roster.save(folder / "roster.toml")
    config = {**settings, "job": next(iter(tables)), **tables}
    write_config(folder / "server.toml", config, comment=_NOTE)


def renew_certificate(
    certificate: Path, private_key: Path, more_hosts: Sequence[str]
) -> tuple[Path, list[str]]:
    """Return the new authority's file, and the names. The old files stay, as *.previous."""
    hosts = list(dict.fromkeys([*certified_hosts(certificate), *map(_checked_host, more_hosts)]))
    authority = certificate.with_name("authority.pem")
    for old in filter(Path.exists, (certificate, private_key, authority)):
        write_atomically(f"{old}.previous", old.read_bytes(), private=True)
    _write_identity(issue_certificate(hosts), certificate, private_key)
    return authority, hosts


def _write_identity(tls: Issued, certificate: Path, private_key: Path) -> None:
    write_atomically(private_key, tls.private_key, private=True)
    warn_if_exposed(private_key)
    write_atomically(certificate, tls.certificate)
    write_atomically(certificate.with_name("authority.pem"), tls.authority)


def _checked_host(host: str) -> str:
    return host_of(f"[{host}]:0" if ":" in host else f"{host}:0")
