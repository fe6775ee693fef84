"""The list of sites and their public keys. The server and every site hold the same one."""

import hashlib
import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from ..config_values import ConfigFile, write_config
from ..configs import read_toml
from ..errors import InputError
from ..files.atomic import PathLike
from ..limits import MAX_SITES
from ..values import Name
from .keys import PublicKey

__all__ = ["Roster", "roster_path"]

_Key = Annotated[PublicKey, PlainValidator(lambda given: PublicKey.parse(str(given)))]


class Roster(ConfigFile):
    sites: Annotated[dict[Name, _Key], Field(min_length=1)]

    @field_validator("sites", mode="before")
    @classmethod
    def _few_enough(cls, sites: Any) -> Any:
        """Count before any key is parsed."""
        if isinstance(sites, dict) and len(sites) > MAX_SITES:
            raise ValueError(f"a roster may list {MAX_SITES:,} sites, not {len(sites):,}")
        return sites

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        """One owner under two names would count as two of a sum's sites."""
        owners: dict[bytes, str] = {}
        for name, key in self.sites.items():
            for half in (key.signing, key.agreement):
                if owners.setdefault(half, name) != name:
                    raise ValueError(f"the sites {owners[half]!r} and {name!r} have the same key")
        return self

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the names and keys, in any order, for owners to compare."""
        entries = sorted((name, str(key)) for name, key in self.sites.items())
        return hashlib.sha256(json.dumps(entries).encode()).hexdigest()

    def changed(self, *, add: Iterable[Path] = (), remove: Iterable[str] = ()) -> Self:
        """Return the roster without some sites, and then with those that some files list."""
        keys = dict(self.sites)
        for name in dict.fromkeys(remove):
            if keys.pop(name, None) is None:
                raise InputError(f"the roster does not list {name!r}")
        for file in add:
            listed = Roster.load(file).sites
            if twice := sorted(keys.keys() & listed):
                raise InputError(f"{file} names the site {twice[0]!r}, which is listed already")
            keys |= listed
        if not keys:
            raise InputError("a roster needs at least one site")
        return self.checked(sites=keys)

    def save(self, path: PathLike) -> None:
        sites = {name: str(key) for name, key in self.sites.items()}
        write_config(
            path, {"sites": sites}, comment="Public keys. The server and all sites hold one list."
        )


def roster_path(path: Path) -> Path:
    """Find the roster, from itself or from a party's config or folder."""
    if path.is_dir():
        configs = (path / name for name in ("site.toml", "server.toml"))
        path = next(filter(Path.exists, configs), path / "roster.toml")
    content = read_toml(path)
    return path if "sites" in content else path.parent / str(content.get("roster", "roster.toml"))
