"""What the flags of `fedcp init` chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from ...common.errors import InputError
from ...common.files.config_values import host_of
from ...common.messages.settings import Privacy, Settings
from ...common.tables import ReadOptions
from ...common.validation import check_choice
from ...common.wire.jobs import JOBS

__all__ = ["Choices", "Network"]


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


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The jobs, and their public settings. `scoring` holds fields of a `Task`, or None."""

    jobs: Sequence[str]
    settings: Settings
    scoring: Mapping[str, Any]
    reading: ReadOptions
    classes: Sequence[str]
    features: Sequence[str]
    calibrators: Sequence[str]

    def __post_init__(self) -> None:
        for job in self.jobs:
            check_choice(job, "--job", JOBS)
        if self.calibrators and "survey" not in self.jobs:
            raise InputError("--calibrator needs --job survey")
        if self.features and not {"survey", "train"} & set(self.jobs):
            raise InputError("--features needs --job survey or --job train")

    @property
    def survey_settings(self) -> dict[str, Any]:
        shared = self.settings.model_dump(include={*Privacy.model_fields, "alpha"})
        return shared | {"calibrators": self.calibrators or ["stable", "band"]}

    @property
    def given_scoring(self) -> dict[str, Any]:
        return {name: value for name, value in self.scoring.items() if value is not None}
