"""The server's config: where it listens, whom it expects, and the job with its public settings."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ...common.config_values import Address, ConfigFile, ConfigPath, Seconds
from ...common.errors import InputError
from ...common.identity.certificates import read_server_identity
from ...common.jobs.base import Job
from ...common.training.modules import ModuleName
from ...common.validation import check_choice
from ...common.values import Value
from ..jobs.registry import JOBS

__all__ = ["ServerConfig"]


class ServerConfig(ConfigFile):
    """It may describe several jobs. `job` names the one to run."""

    listen: Address = "127.0.0.1:9092"
    certificate: ConfigPath = Path("server.pem")
    private_key: ConfigPath = Path("server.key")
    roster: ConfigPath = Path("roster.toml")
    out: ConfigPath = Path("results")
    wait: Seconds = 300  # for the whole roster, before starting without some
    min_sites: Annotated[int, Field(ge=1)] | None = None  # the fewest to start with
    round_timeout: Annotated[Seconds, Field(gt=0)] = 120
    rejoin_wait: Seconds = 30  # for a site that lost its connection
    job: str = "calibrate"
    module: ModuleName | None = None  # the server's own copy of a custom model; never sent

    @classmethod
    def tables(cls) -> dict[str, type[Value]]:
        return {name: job.spec for name, job in JOBS.items()}

    @model_validator(mode="after")
    def _described(self) -> Self:
        if getattr(self, check_choice(self.job, "job", JOBS)) is None:
            raise ValueError(f"the job {self.job} needs a [{self.job}] table")
        return self

    @cached_property
    def chosen(self) -> Job:
        return JOBS[self.job].prepare(getattr(self, self.job), self.out)

    def tls_identity(self) -> tuple[bytes, bytes]:
        try:
            return read_server_identity(self.certificate, self.private_key)
        except InputError as error:
            raise InputError(f"TLS cannot start: {error}") from None
