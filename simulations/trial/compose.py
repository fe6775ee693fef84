"""A trial federation's compose file: a container for each party, which sees only its own folder."""

import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ...client.jobs.registry import JOBS
from ...common.files.atomic import write_atomically
from ...common.tables import ReadOptions, Table
from ..runtimes.folders import Trial, TrialSite

__all__ = ["COMPOSE_FILE", "server_names", "with_own_rows", "write_compose"]

COMPOSE_FILE = "docker-compose.yml"
_PORT = 9092
_IMAGE_USER = 10001  # as in the Dockerfile
_HEAD = """\
# A trial federation. Each party sees only its own folder, and writes its results there.
# Build the image in a checkout of fedcp:
#
{builds}
#
# Then, in this folder:
#
{runs}
#
# `user` is the owner of these folders. Under rootless Docker or Podman, that is "0:0".

"""


def server_names(jobs: Sequence[str]) -> dict[str, str]:
    """Name each job's server, as a service and as a host."""
    return {job: job if number else "server" for number, job in enumerate(jobs)}


def with_own_rows(site: TrialSite, table: Table | None) -> TrialSite:
    """Return the site with a copy of its `table` in place of a file outside its folder."""
    offers, files = dict(site.offers), dict(site.files)
    for job, offer in site.offers.items():
        if offer["data"] not in site.files:
            assert table is not None
            reading = replace(ReadOptions(**offer["reading"]).for_another_file(), encoding=None)
            files["table.parquet"] = table.to_parquet()
            offers[job] = {**offer, "data": "table.parquet", "reading": asdict(reading)}
    return TrialSite(offers, files)


def write_compose(folder: Path, trial: Trial, jobs: Sequence[str]) -> None:
    """The first job starts by default, and each other has a profile of its name."""
    user = _owner([trial.server.parent, *(config.parent for config in trial.sites.values())])
    services, runs = dict[str, dict[str, Any]](), []

    def party(config: Path, image: str, command: list[str]) -> dict[str, Any]:
        home = "./" + config.parent.relative_to(folder).as_posix()
        return {
            "image": image,
            "command": command,
            "volumes": [{"type": "bind", "source": home, "target": "/party"}],
        }

    for job, server in server_names(jobs).items():
        first = server == "server"
        prefix, profile = ("", {}) if first else (f"{job}-", {"profiles": [job]})
        joining = ["site", "site.toml", "--job", job, "--server", f"{server}:{_PORT}"]
        sites = {
            prefix + _label(number, name): party(config, _image(job), joining) | profile
            for number, (name, config) in enumerate(trial.sites.items(), start=1)
        }
        serving = ["server", "server.toml", "--job", job, "--listen", f"0.0.0.0:{_PORT}"]
        serving += [] if first else ["--out", f"{job}-results"]
        starts = {} if first else {"depends_on": list(sites)}
        services |= {server: party(trial.server, "fedcp", serving) | profile | starts} | sites
        runs.append("docker compose up" if first else f"docker compose --profile {job} up {job}")

    shared = {
        "pull_policy": "never",
        "user": user,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }
    builds = ["docker build -t fedcp ."] + [
        f"docker build -t fedcp:{extra} --build-arg 'EXTRAS=[{extra}]' ."
        for extra in sorted({JOBS[job].extra for job in jobs} - {""})
    ]
    lines = ["x-party: &party", *_settings(shared, "  "), "", "services:"]
    for name, service in services.items():
        lines += [f"  {name}:", "    <<: *party", *_settings(service, "    ")]
    head = _HEAD.format(builds=_commented(builds), runs=_commented(runs))
    write_atomically(folder / COMPOSE_FILE, head + "\n".join(lines) + "\n")


def _image(job: str) -> str:
    return f"fedcp:{extra}" if (extra := JOBS[job].extra) else "fedcp"


def _label(number: int, name: str) -> str:
    """A service's name is also a host name, whatever the site is called."""
    return "-".join([f"site{number}", *re.findall("[a-z0-9]+", name.lower()[:30])])


def _settings(values: Mapping[str, Any], indent: str) -> list[str]:
    """JSON is YAML, but for the escapes of emoji. Compose reads a single $ as a variable."""
    return [
        f"{indent}{key}: {json.dumps(value, ensure_ascii=False).replace('$', '$$')}"
        for key, value in values.items()
    ]


def _commented(commands: Sequence[str]) -> str:
    return "\n".join(f"#   {command}" for command in commands)


def _owner(homes: Sequence[Path]) -> str:
    """Return who runs the containers. That is never root, who hands the folders over instead."""
    if sys.platform != "win32":
        if os.getuid() != 0:
            return f"{os.getuid()}:{os.getgid()}"
        for path in (path for home in homes for path in (home, *home.rglob("*"))):
            os.chown(path, _IMAGE_USER, _IMAGE_USER, follow_symlinks=False)
    return f"{_IMAGE_USER}:{_IMAGE_USER}"
