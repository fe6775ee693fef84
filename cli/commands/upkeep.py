"""`fedcp roster` and `renew`: keeping a federation going from month to month."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..options import name_list
from ..output import print_table, say
from .owner import config_in

__all__ = ["renew", "roster"]


def roster(
    path: Annotated[Path, Argument(help="A roster, or a party's config or folder.")],
    add: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A new site's public-key.toml.")
    ] = None,
    remove: Annotated[list[str] | None, Option(metavar="NAME", help="A site to take off.")] = None,
) -> None:
    """Show the roster, or add and remove sites. Every party needs the same one."""
    from ...common.identity.roster import Roster, roster_path

    file = roster_path(path)
    listed = before = Roster.load(file)
    if add or remove:
        listed = before.changed(add=add or (), remove=remove or ())
        before.save(file.with_suffix(".previous.toml"))
        listed.save(file)
    print_table(["site", "public key"], sorted(listed.sites.items()), left=2)
    say(f"The roster lists {len(listed.sites)} site(s): fingerprint {listed.fingerprint:.32}.")
    if add or remove:
        say(f"Give every party {file}. Owners must vet it, and compare its fingerprint again.")
        say(f"An unfinished run needs the old roster, kept as {file.with_suffix('.previous.toml')}")


def renew(
    config: Annotated[Path, Argument(help="The server's config, or its folder.")],
    host: Annotated[
        list[str] | None, Option(help="Another name for the certificate; may be repeated.")
    ] = None,
) -> None:
    """Give the server a new key and certificate, for two more years."""
    from ...server.network.config import ServerConfig
    from ...server.setup import renew_certificate

    loaded = ServerConfig.load(config_in(config, "server.toml"))
    authority, hosts = renew_certificate(loaded.certificate, loaded.private_key, name_list(host))
    say(f"Renewed {loaded.certificate}, for {', '.join(hosts)}.")
    say(f"Give each site {authority}, in place of its own. Until then it will not take part.")
