"""Writing each simulated site's own file."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from ..common.errors import FedcpWarning
from ..common.files.atomic import PathLike
from ..common.tables.names import listed
from ..common.text import file_stems

__all__ = ["save_sites"]


class _Saved(Protocol):
    def save(self, path: PathLike) -> None: ...


def save_sites(folder: PathLike, sites: Mapping[str, _Saved]) -> None:
    """Write sites/<site>.json, and point out other files there, which are never deleted."""
    home = Path(folder) / "sites"
    paths = {name: home / f"{stem}.json" for name, stem in file_stems(list(sites)).items()}
    for name, path in paths.items():
        sites[name].save(path)
    if others := sorted(path.name for path in set(home.glob("*.json")) - set(paths.values())):
        message = f"{home} also holds {listed(others)}, which this run did not write"
        warnings.warn(message, FedcpWarning, stacklevel=3)
