"""A site's config: its owner's terms, and a table for each job that the owner allows."""

import math
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ...common.conformal.layout import CalibratorName
from ...common.conformal.task import Task
from ...common.errors import InputError
from ...common.files.config_values import Address, ConfigFile, ConfigPath, Seconds
from ...common.queries.survey import SurveyTask
from ...common.tables import ReadOptions
from ...common.training.model import Problem
from ...common.training.modules import module_at
from ...common.values import Fraction, Name, PositiveOrInfinite, Value
from ...common.wire.jobs import JOBS, JobName
from ..site.ledger import Budget
from ..site.release import Policy

__all__ = ["KEY_FILE", "LEDGER_FILE", "CalibrateOffer", "SiteConfig", "Terms"]

KEY_FILE, LEDGER_FILE = "key.json", "ledger.sqlite"  # in the state folder


class Terms(Value):
    """`budget` is the ε that all runs together may ever cost."""

    budget: PositiveOrInfinite
    delta: Fraction = 1e-6
    min_sites: Annotated[int, Field(ge=2)] = 3
    colluders: Annotated[int, Field(ge=1)] = 1
    allow_no_noise: bool = False

    @model_validator(mode="after")
    def _opted_in(self) -> Self:
        if self.budget == math.inf and not self.allow_no_noise:
            raise ValueError(
                "a budget of inf lets the server ask for next to no noise, so it needs "
                "allow_no_noise (--allow-no-noise)"
            )
        return self

    @property
    def total(self) -> Budget:
        return Budget(self.budget, self.delta)

    @property
    def policy(self) -> Policy:
        return Policy(
            min_sites=self.min_sites, colluders=self.colluders, allow_no_noise=self.allow_no_noise
        )


class Offer(Value):
    """The rows that a job may use. Of a file with a site column, they are this site's rows."""

    data: ConfigPath
    reading: ReadOptions = ReadOptions()


class CalibrateOffer(Offer):
    task: Task
    label_counts: ConfigPath | None = None
    unlabelled: ConfigPath | None = None

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        if self.task.is_regression and (self.label_counts or self.unlabelled):
            raise ValueError("label_counts and unlabelled apply to classification only")
        return self


class SurveyOffer(Offer):
    """What is left out takes the default of `client.survey.Offer`."""

    task: SurveyTask
    calibrators: tuple[CalibratorName, ...] | None = None
    deployed: tuple[ConfigPath, ...] | None = None
    max_blocks: int | None = None
    max_block_rows: int | None = None


class TrainOffer(Offer):
    problem: Problem
    module: str | None = None  # the owner's own torch module

    @field_validator("module")
    @classmethod
    def _beside_config(cls, name: str | None, info: ValidationInfo) -> str | None:
        return name and module_at(name, info.context or Path())


class SiteConfig(ConfigFile):
    name: Name
    server: Address
    authority: ConfigPath = Path("authority.pem")
    roster: ConfigPath = Path("roster.toml")
    state: ConfigPath = Path("state")
    out: ConfigPath = Path("results")
    wait: Seconds = 120  # for the server, at the start and after losing it
    privacy: Terms
    calibrate: CalibrateOffer | None = None
    survey: SurveyOffer | None = None
    train: TrainOffer | None = None

    @property
    def jobs(self) -> tuple[JobName, ...]:
        return tuple(job for job in JOBS if getattr(self, job) is not None)

    def only(self, job: str) -> Self:
        """Return this config without its other jobs."""
        if job not in self.jobs:
            raise InputError(f"--job must be one of the config's tables {self.jobs}, not {job!r}")
        return self.model_copy(update={other: None for other in JOBS if other != job})
